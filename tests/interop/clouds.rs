//! Other people's object stores, on loopback: moto for S3, and Azurite.

use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Stdio};

use crate::support::*;

struct Server(Child);

impl Server {
    /// Starts a program whose last argument is a port, and returns its address.
    fn start(site: &Site, command: &str) -> (Self, String) {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let (program, arguments) = command.split_once(' ').unwrap();
        let mut command = site.command(program);
        command
            .args(arguments.split(' '))
            .arg(address.port().to_string())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let server = Self(command.spawn().expect(program));
        eventually("it listens", || TcpStream::connect(address).is_ok());
        (server, format!("http://{address}"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn run_the_cycle(mut site: Site, url: &str, endpoint: &str, create_bucket: impl FnOnce(&Site)) {
    site.append(
        "site/arcd.toml",
        &format!(
            "[clouds.FAR]\nurl = \"{url}\"\nendpoints = [\"{endpoint}\"]\ncredentials = \"env\"\n"
        ),
    );
    site.start();
    site.write("data/large", noise(1, 17 << 20));
    (0..50).for_each(|seed| site.write(format!("data/small/{seed}"), prose(seed, 30_000)));
    let before = files(site.snapshot("data"));
    site.hsend("HMIGRATE ./data RECURSE CLOUD(FAR)").exits(8).says("bucket does not exist");
    create_bucket(&site);
    site.ok("QUERY NETWORK").lacks("BAD");
    site.ok("HBACKDS ./data RECURSE TARGET(CLOUD(FAR))");
    site.ok("HMIGRATE ./data RECURSE CLOUD(FAR)");
    site.ok("HRECALL ./data/small/7");
    site.ok("HDELETE ./data/large");
    site.ok("HRECALL ./data RECURSE");
    site.ok("HRECOVER ./data/large");
    assert_eq!(files(site.snapshot("data")), before);
    site.ok("LIST CLOUD(FAR)").says("OBJECTS=4");
}

#[test]
fn the_cycle_runs_against_moto() {
    let mut site = Site::stopped_with("--encrypt");
    site.env.extend(
        [("AWS_ACCESS_KEY_ID", "dummy-id"), ("AWS_SECRET_ACCESS_KEY", "dummy-key")]
            .map(|(k, v)| (k.into(), v.into())),
    );
    let (_server, endpoint) = Server::start(&site, "moto_server -H 127.0.0.1 -p");
    run_the_cycle(site, "s3://bucket/prefix", &endpoint, |_| {
        use std::io::Write;
        let mut stream = TcpStream::connect(endpoint.trim_start_matches("http://")).unwrap();
        write!(
            stream,
            "PUT /bucket HTTP/1.0\r\nHost: {}\r\nContent-Length: 0\r\n\r\n",
            stream.peer_addr().unwrap()
        )
        .unwrap();
        assert!(std::io::read_to_string(stream).unwrap().contains(" 200 "));
    });
}

#[test]
fn the_cycle_runs_against_azurite() {
    const KEY: &str = "ZHVtbXkta2V5";
    let mut site = Site::stopped();
    let accounts = format!("dummy:{KEY}");
    let env = [
        ("AZURITE_ACCOUNTS", accounts.as_str()),
        ("AZURE_STORAGE_ACCOUNT_NAME", "dummy"),
        ("AZURE_STORAGE_ACCOUNT_KEY", KEY),
    ];
    site.env.extend(env.map(|(name, value)| (name.into(), value.into())));
    let azurite = "azurite-blob --inMemoryPersistence --disableTelemetry --skipApiVersionCheck --blobHost 127.0.0.1 --blobPort";
    let (_server, address) = Server::start(&site, azurite);
    let endpoint = format!("{address}/dummy");
    run_the_cycle(site, "az://bucket/prefix", &endpoint, |site| {
        let script = std::path::Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/interop/create_azure_container.py");
        Output::of(site.command("python3").arg(script).arg(format!("{endpoint}/bucket"))).exits(0);
    });
}

/// A site whose replica lies in moto, with these further settings of its cloud, and the files that it has.
fn with_a_replica(settings: &str) -> (Site, Server, String, Snapshot) {
    let mut site = Site::stopped_with("--encrypt");
    site.env.extend(
        [("AWS_ACCESS_KEY_ID", "dummy-id"), ("AWS_SECRET_ACCESS_KEY", "dummy-key")]
            .map(|(k, v)| (k.into(), v.into())),
    );
    let (server, endpoint) = Server::start(&site, "moto_server -H 127.0.0.1 -p");
    bucket(&site, &endpoint, "create");
    let cloud = format!(
        "[clouds.FAR]\nurl = \"s3://bucket/prefix\"\nendpoints = [\"{endpoint}\"]\ncredentials = \"env\"\n{settings}\n[replicas.OFFSITE]\ncloud = \"FAR\"\n"
    );
    site.append("site/arcd.toml", &cloud);
    site.arcd("export-keys site --to stick").exits(0);
    site.start();
    site.write("data/old", noise(1, 9 << 20));
    site.ok("HBACKDS ./data/old");
    site.rename("data/old", "data/large");
    (0..20).for_each(|seed| site.write(format!("data/small/{seed}"), prose(seed, 30_000)));
    let all = files(site.snapshot("data"));
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HBDELETE ./data/old ALL");
    site.ok("HMIGRATE ./data/small RECURSE");
    site.ok("REPLICATE");
    (site, server, endpoint, all)
}

fn bucket(site: &Site, endpoint: &str, action: &str) -> String {
    Output::of(site.command("python3").args([
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/bucket.py"),
        endpoint,
        action,
    ]))
    .exits(0)
    .text
}

fn rebuild_from(site: &mut Site, endpoint: &str) {
    site.kill();
    ["site", "data", "sets"].iter().for_each(|path| site.remove(path));
    site.arcd(&format!(
        "rebuild site --from s3://bucket/prefix --endpoint {endpoint} --keys stick"
    ))
    .exits(0);
    site.start();
}

#[test]
fn whoever_has_the_site_and_its_credentials_cannot_destroy_a_locked_replica() {
    let (mut site, _server, endpoint, all) = with_a_replica("lock_days = 30");
    let days_left = |site: &Site| -> std::collections::BTreeSet<_> {
        let until = |line: &str| line.rsplit(' ').next().unwrap().parse::<i64>().unwrap();
        bucket(site, &endpoint, "list")
            .lines()
            .map(|line| (until(line) - jiff::Timestamp::now().as_second() + 3600) / 86_400)
            .collect()
    };
    assert_eq!(days_left(&site), [30].into());
    site.shift_days(10);
    site.ok("REPLICATE");
    assert_eq!(days_left(&site), [40].into());
    site.shift_days(0);

    site.ok("HDELETE ./data/small RECURSE");
    site.ok("HBDELETE ./data RECURSE ALL");
    site.ok("REPLICATE");
    site.stop();
    bucket(&site, &endpoint, "destroy");
    site.start();
    rebuild_from(&mut site, &endpoint);
    site.ok("RECOVER * TOVOLUME(DATA01)");
    site.ok("HRECALL ./data RECURSE");
    let mut back = files(site.snapshot("data"));
    back.remove(std::path::Path::new("old"));
    assert_eq!(back, all);
}

#[test]
fn an_archive_class_is_rebuilt_from_unthawed_and_a_recovery_waits_for_its_data() {
    let (mut site, _server, endpoint, all) = with_a_replica("storage_class = \"glacier\"");
    rebuild_from(&mut site, &endpoint);
    site.ok("BROWSE ./data/small").says("small/7");
    site.ok("AUDIT MEDIACONTROLS");
    site.ok("SCRUB ALL");
    let listed = bucket(&site, &endpoint, "list");
    assert!(listed.contains("GLACIER False") && !listed.contains("True"), "{listed}");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)").says("expect them by");
    let mut back = files(site.snapshot("out"));
    back.remove(std::path::Path::new("old"));
    assert_eq!(back, all);
}
