//! Goes past the limits of docs/reference/limits.md that no other test reaches. The ignored ones take minutes.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;

use arcd_proto::v1::hsm_client::HsmClient;
use arcd_proto::v1::{self};
use rustix::net::{AddressFamily, SocketType};
use rustix::process::{Resource, Rlimit};

use crate::support::*;

fn raise_descriptor_limit() {
    let most = rustix::process::getrlimit(Resource::Nofile).maximum;
    rustix::process::setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
}

/// How many of them the daemon has neither answered nor closed.
fn open_among(streams: &[TcpStream]) -> usize {
    let is_open = |stream: &&TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    streams.iter().filter(is_open).count()
}

/// What the daemon says before it closes the connection.
fn last_words(mut stream: impl Read) -> String {
    let mut text = Vec::new();
    let _ = stream.read_to_end(&mut text);
    String::from_utf8_lossy(&text).into()
}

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
    eventually("one is closed", || open_among(&streams) == 256);
}

#[test]
fn a_call_too_many_of_one_user_waits_for_its_turn() {
    let site = Site::listening();
    let (login, stranger) = (site.own_login(), site.login(60_002));
    let upload = |number| {
        site.write(format!("sets/A.N{number}"), "");
        let mut stream = site.connect_rest();
        stream.write_all(login.head(&format!("PUT ds/A.N{number}"), 1).as_bytes()).unwrap();
        stream
    };
    let mut running: Vec<_> = (0..64).map(upload).collect();
    eventually("all have begun", || site.litter().len() == 64);
    let mut waiting = upload(64);
    waiting.write_all(b"x").unwrap();
    site.rest(&stranger, "GET ds?dslevel=A", "").exits(200);
    assert_eq!((site.litter().len(), site.read("sets/A.N64").len()), (64, 0));
    running.pop();
    assert!(last_words(waiting).contains(" 204 "));
}

#[test]
fn a_scrape_too_many_waits_for_its_turn() {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", "[metrics]\nlisten = \"127.0.0.1:0\"\n");
    site.start();
    let connect = |_| TcpStream::connect(site.address("metrics")).unwrap();
    let (mut silent, mut waiting): (Vec<_>, _) = ((0..32).map(connect).collect(), [connect(32)]);
    waiting[0].write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    site.ok("QUERY ACTIVE");
    assert_eq!(open_among(&waiting), 1);
    silent.pop();
    eventually("it is answered", || open_among(&waiting) == 0);
}

#[test]
#[ignore = "waits out the limits on time, of which the longest is 10 minutes"]
fn a_client_that_falls_silent_is_dropped() {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", &format!("{LISTENERS}[metrics]\nlisten = \"127.0.0.1:0\"\n"));
    site.start();
    site.write("sets/A.B", "kept");
    let login = site.own_login();
    let begin = |text: &str| {
        let mut stream = site.connect_rest();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let known = login.head("GET /zosmf/info", 0).replace("HTTP/1.0", "HTTP/1.1");
    let [stranger, headers, json, upload] = [
        "GET /".into(),
        known + "GET /",
        login.head("POST ds/A.C", 9),
        login.head("PUT ds/A.B", 9),
    ]
    .map(|text| begin(&text));
    for mute in ["grpc", "rest", "metrics"].map(|door| TcpStream::connect(site.address(door))) {
        assert_eq!(last_words(mute.unwrap()), "");
    }
    assert_eq!(last_words(stranger), "");
    assert!(last_words(headers).contains("zosmf_version"));
    assert!(last_words(json).contains(" 408 "));
    assert!(!last_words(upload).contains(" 204 "));
    assert_eq!((site.text("sets/A.B"), site.litter().len()), ("kept".into(), 0));
}

#[test]
#[ignore = "needs a hard limit of 10,000 descriptors"]
fn a_remote_connection_too_many_is_closed() {
    raise_descriptor_limit();
    let site = Site::listening();
    let server: SocketAddr = site.address("rest").parse().unwrap();
    let connect = |number: u32| {
        let socket = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
        let from = [127, 0, 0, 1 + u8::try_from(number % 20).unwrap()];
        rustix::net::bind(&socket, &SocketAddr::from((from, 0))).unwrap();
        rustix::net::connect(&socket, &server).unwrap();
        TcpStream::from(socket)
    };
    let descriptors = format!("/proc/{}/fd", site.pid().as_raw_nonzero());
    let mut streams = Vec::new();
    for hundred in 0..41 {
        // A connection that the kernel has no room to queue would wait for a second.
        eventually("it has accepted them", || {
            std::fs::read_dir(&descriptors).unwrap().count() > streams.len()
        });
        streams.extend((hundred * 100..).take(100).map(connect));
    }
    eventually("four are closed", || open_among(&streams) == 4096);
}

#[test]
#[ignore = "needs a hard limit of 10,000 descriptors"]
fn a_connection_too_many_of_one_user_is_closed() {
    raise_descriptor_limit();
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
fn a_user_cannot_fill_the_queue_and_an_administrator_can() {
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
    let output = site.script(&"HRECALL A.B NOWAIT\n".repeat(75_001));
    assert_eq!(
        ["ARC1007I", "the queue is full"].map(|text| output.text.matches(text).count()),
        [75_000, 1]
    );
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

#[test]
#[ignore = "slow"]
fn a_long_rest_list_says_that_it_has_more() {
    let site = Site::listening();
    (0..100_001).for_each(|number| site.write(format!("sets/A.N{number}"), ""));
    let list = site.rest(&site.own_login(), "GET ds?dslevel=A\nX-IBM-Max-Items: 0", "").json();
    assert_eq!((&list["returnedRows"], &list["moreRows"]), (&100_000.into(), &true.into()));
}

#[test]
#[ignore = "slow"]
fn more_candidates_than_one_walk_keeps_all_migrate() {
    let site = Site::running();
    (0..250_100).for_each(|number| site.write(format!("data/{}/{number}", number % 251), "x"));
    site.ok("MIGRATE VOLUME(DATA01 MIGRATE(0))").says("250100 DONE");
}

#[test]
#[ignore = "slow, and needs room for four million names"]
fn hard_links_past_the_limit_come_back_as_separate_files() {
    let site = Site::running();
    let path = |root: &str, number: u32| site.path(format!("{root}/{}/{number}", number / 1000));
    for number in 0..1_000_010 {
        site.write(path("data", number), "");
        std::fs::hard_link(path("data", number), path("data", number).with_extension("2")).unwrap();
    }
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)").says("2000020 DONE");
    let is_single = |number: &u32| path("out", *number).metadata().unwrap().nlink() == 1;
    assert_eq!((0..1_000_010).filter(is_single).count(), 10);
}
