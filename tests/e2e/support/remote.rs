//! A site's remote listeners, and a plain HTTPS client for them.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use base64::Engine;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto};

use super::{HSEND, Output, Site};

pub const LISTENERS: &str = "[grpc]\nlisten = \"127.0.0.1:0\"\n[rest]\nlisten = \"127.0.0.1:0\"\n";

/// A port for a server that must be told one. It lies below those that the kernel hands out, so that no
/// other test's connection takes it before the server starts, or while it is down.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || (std::process::id().wrapping_mul(101) + TRIED.fetch_add(1, Relaxed)) % 10_000;
    std::iter::repeat_with(|| 20_000 + u16::try_from(next()).unwrap())
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

/// A user and their token.
pub struct Login(pub String, pub String);

impl Site {
    pub fn listening() -> Self {
        let mut site = Self::stopped();
        site.append("site/arcd.toml", LISTENERS);
        site.start();
        site
    }

    /// The address of the listener `grpc`, `rest` or `metrics`.
    pub fn address(&self, listener: &str) -> String {
        self.log()
            .rsplit_once(&format!("{listener} LISTENS ON "))
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap()
            .into()
    }

    pub fn login(&self, uid: u32) -> Login {
        Login(uid.to_string(), self.arcd(&format!("token site {uid}")).exits(0).text.trim().into())
    }

    pub fn own_login(&self) -> Login {
        self.login(rustix::process::geteuid().as_raw())
    }

    pub fn remotely(&self, token: Option<&str>, command: &str) -> Output {
        let mut hsend = self.command(HSEND);
        hsend
            .args(["--server", &self.address("grpc"), "--ca", "site/tls/ca.pem"])
            .envs(token.map(|token| ("ARCD_TOKEN", token)));
        Output::of(hsend.args(command.split_whitespace()))
    }

    pub fn connect_rest(&self) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path("site/tls/ca.pem")).unwrap()).unwrap();
        let config =
            ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
        let config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let connection =
            ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
        StreamOwned::new(connection, TcpStream::connect(self.address("rest")).unwrap())
    }

    /// Sends `METHOD PATH`, with any headers on further lines. `ds` stands for the data sets' route.
    /// The code is the status, and the text is the whole answer.
    pub fn rest(&self, login: &Login, request: &str, body: impl AsRef<[u8]>) -> Output {
        let (mut stream, mut answer) = (self.connect_rest(), Vec::new());
        // A refusal may close the connection before all is sent.
        let _ = stream.write_all(
            &[login.head(request, body.as_ref().len()).as_bytes(), body.as_ref()].concat(),
        );
        let _ = stream.read_to_end(&mut answer);
        let text = String::from_utf8_lossy(&answer).into_owned();
        Output { code: text.get(9..12).map_or(0, |code| code.parse().unwrap()), text }
    }
}

impl Login {
    pub fn head(&self, request: &str, length: usize) -> String {
        let (line, headers) = request.split_once('\n').unwrap_or((request, "Accept: */*"));
        let (line, headers) =
            (line.replace(" ds", " /zosmf/restfiles/ds"), headers.replace('\n', "\r\n"));
        let basic =
            base64::engine::general_purpose::STANDARD.encode(format!("{}:{}", self.0, self.1));
        format!(
            "{line} HTTP/1.0\r\nAuthorization: Basic {basic}\r\nContent-Length: {length}\r\n{headers}\r\n\r\n"
        )
    }
}

impl Output {
    pub fn body(&self) -> &str {
        self.text.split_once("\r\n\r\n").unwrap().1
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(self.body()).unwrap()
    }
}
