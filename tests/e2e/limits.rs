//! Goes past the limits of docs/limits.md that no other test reaches. The ignored ones take minutes.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use arcd_proto::v1::hsm_client::HsmClient;
use arcd_proto::v1::{self};
use rustix::process::{Resource, Rlimit};

use crate::support::*;

#[test]
fn a_file_of_the_site_that_is_too_large_or_asks_too_much_is_refused() {
    let comments = |mark: &str| format!("{mark}\n").repeat(2 << 20);
    for (text, why) in [
        (comments("##"), "4 MiB"),
        ("[exits.MD]\ncommand = [\"/bin/true\"]\ntimeout_seconds = 3601".into(), "timeout"),
        ("[plex]\nurl = \"postgres://127.0.0.1:1\"\nlease_seconds = 601".into(), "600"),
    ] {
        let site = Site::stopped();
        site.append("site/arcd.toml", &text);
        site.arcd("run site").exits(8).says(why);
    }
    for (usual, more) in
        [("drives = 4", "drives = 65"), ("cartridges = 1000", "cartridges = 100000")]
    {
        let site = Site::stopped();
        site.edit("site/arcd.toml", usual, more);
        site.arcd("run site").exits(8).says(&usual[..6]);
    }
    let site = Site::running();
    site.write("site/parmlib/sms.toml", comments("##"));
    site.hsend("SETSMS").exits(8).says("4 MiB");
    site.write("deep", format!("PROC MGMTCLAS\n{}EXIT\nEND", "IF &SIZE > 1KB THEN\n".repeat(40)));
    site.arcd("acs deep --dsn A").says("32");
    site.arcd("forecast site --days 36501").exits(12);
    site.arcd("init other --tape-size 63KiB").exits(8).says("64KiB");
}

#[test]
fn a_command_that_is_too_large_or_asks_too_much_is_refused() {
    let site = Site::running();
    let patterns: Vec<_> = (0..1001).map(|number| format!("p{number}")).collect();
    for (command, why) in [
        (format!("LOG {}", "x".repeat(70_000)), "65536"),
        (format!("SETSYS {}", "BACKUP(".repeat(17)), "16"),
        (format!("HRECALL /{}", "x/".repeat(9000)), "16"),
        (format!("HBACKDS ./data RECURSE EXCLUDE({})", patterns.join(",")), "1000"),
        ("SETSYS VERSIONS(101)".into(), "100"),
        ("GDG PAY.RUN LIMIT(1000)".into(), "999"),
    ] {
        let output = site.hsend(&command);
        assert!(
            output.code >= 8 && output.text.replace(',', "").contains(why),
            "{command:.40}: {:.300}",
            output.text
        );
    }
}

#[test]
fn what_is_too_deep_or_spans_too_many_tapes_fails_alone() {
    let site = Site::running_with("--tape-size 64KiB");
    site.write(format!("data/{}deep", "d/".repeat(501)), "text");
    site.write("data/large", noise(1, 17 << 20));
    site.hsend("HBACKDS ./data RECURSE").exits(8).says("500").says("1 DONE");
    site.hsend("HMIGRATE ./data/large ML2").exits(8).says("255 tapes");
    assert!(!site.is_marker("data/large"));
}

#[tokio::test]
async fn a_large_request_is_refused_and_the_oldest_listing_is_closed() {
    let site = Site::running();
    let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
    let selection =
        Some(v1::Selection { names: vec![vec![b'/'; 10_000]; 500], ..Default::default() });
    let refusal = client.recall(v1::RecallRequest { selection, ..Default::default() }).await;
    assert!(refusal.unwrap_err().message().contains("4194304"));
    let page = |listing| v1::BrowseRequest { listing, ..Default::default() };
    let mut listings = Vec::new();
    for _ in 0..4 {
        listings.push(client.browse(page(0)).await.unwrap().into_inner().listing);
    }
    client.browse(page(listings[1])).await.unwrap();
    assert_eq!(client.browse(page(listings[0])).await.unwrap_err().code(), tonic::Code::NotFound);
}

#[test]
fn a_library_with_more_members_than_descriptors_stays() {
    let site = Site::running();
    let few = Rlimit { current: Some(400), maximum: Some(400) };
    rustix::process::prlimit(Some(site.pid()), Resource::Nofile, few).unwrap();
    (0..102).for_each(|number| site.write(format!("sets/A.LIB/M{number}"), "text"));
    site.hsend("HMIGRATE A.LIB").exits(8).says("more than 100 members");
    assert_eq!(site.text("sets/A.LIB/M101"), "text");
}

#[test]
fn an_exit_that_says_too_much_counts_as_failed() {
    let mut site = Site::stopped();
    site.append(
        "site/arcd.toml",
        "[exits.QUIESCE]\ncommand = [\"/bin/sh\", \"-c\", \"yes | head -c 20000\"]\n",
    );
    site.write("site/parmlib/sms.toml", "[storage_groups.ALL]\nvolumes = [\"DATA01\"]\n[copy_pools.DB]\nstorage_groups = [\"ALL\"]\n");
    site.start();
    site.hsend("FRBACKUP COPYPOOL(DB)").exits(8).says("QUIESCE exit failed");
}

#[test]
fn a_connection_too_many_from_one_address_is_closed() {
    let site = Site::listening();
    let address = site.address("rest");
    let streams: Vec<_> = (0..257).map(|_| TcpStream::connect(&address).unwrap()).collect();
    streams.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
    let is_open = |stream: &&TcpStream| {
        stream.peek(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    eventually("one is closed", || streams.iter().filter(is_open).count() == 256);
}

#[test]
#[ignore = "needs a hard limit of 10,000 descriptors"]
fn a_connection_too_many_of_one_user_is_closed() {
    let most = rustix::process::getrlimit(Resource::Nofile).maximum;
    rustix::process::setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let site = Site::running();
    let connect = || {
        let mut stream = UnixStream::connect(site.path("site/arcd.sock")).unwrap();
        let _ = stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        stream.read(&mut [0]).is_ok_and(|length| length > 0).then_some(stream)
    };
    assert_eq!(std::iter::from_fn(connect).take(5000).collect::<Vec<_>>().len(), 4096);
}

#[test]
#[ignore = "slow"]
fn a_user_cannot_fill_the_queue() {
    let site = Site::listening();
    site.ok("HOLD RECALL");
    site.write("script", "HRECALL A.B NOWAIT\n".repeat(25_001));
    let mut hsend = site.command(HSEND);
    hsend.args(["--server", &site.address("grpc"), "--ca", "site/tls/ca.pem", "-"]);
    hsend.env("ARCD_TOKEN", site.login(60_002).1);
    let output = Output::of(hsend.stdin(std::fs::File::open(site.path("script")).unwrap()));
    assert_eq!(
        ["ARC1007I", "the queue is full"].map(|text| output.text.matches(text).count()),
        [25_000, 1]
    );
    site.ok("HRECALL A.B NOWAIT");
}

#[test]
#[ignore = "slow"]
fn a_directory_that_is_read_in_passes_is_saved_and_listed_whole() {
    let site = Site::running();
    (0..250_100).for_each(|number| site.write(format!("data/{number}"), ""));
    site.ok("HBACKDS ./data RECURSE").says("250100 DONE");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let page = runtime.block_on(async {
        let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
        client.list_versions(v1::ListRequest { page_size: u32::MAX, ..Default::default() }).await
    });
    let page = page.unwrap().into_inner();
    assert!((1..=10_000).contains(&page.versions.len()) && !page.next_page_token.is_empty());
}

#[test]
#[ignore = "slow, and needs 5 GB"]
fn a_file_with_too_many_holes_comes_back_exact() {
    let site = Site::running();
    let file = std::fs::File::create(site.path("data/sieve")).unwrap();
    (0..500_100).for_each(|number| file.write_all_at(b"x", number * 8192).unwrap());
    drop(file);
    let digest = || {
        blake3::Hasher::new()
            .update_reader(std::fs::File::open(site.path("data/sieve")).unwrap())
            .unwrap()
            .finalize()
    };
    let before = digest();
    site.ok("HMIGRATE ./data/sieve");
    site.ok("HRECALL ./data/sieve");
    assert_eq!(digest(), before);
}
