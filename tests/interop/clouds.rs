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
