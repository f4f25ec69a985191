//! A plain HTTPS client that uses the web console as a browser would: by its links and forms.

#![allow(dead_code, reason = "each test binary uses a part of it")]

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto};

use crate::support::*;

pub const WEB: &str = "[web]\nlisten = \"127.0.0.1:0\"\n";

pub struct Visitor<'a> {
    site: &'a Site,
    pub cookie: String,
    /// The stem of a client certificate's files.
    pub certificate: Option<&'a str>,
}

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
    /// False if the body has broken off.
    pub is_whole: bool,
}

pub fn serving() -> Site {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", WEB);
    site.start();
    site
}

pub fn encoded(bytes: &[u8]) -> String {
    let each = |&byte: &u8| {
        if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") }
    };
    bytes.iter().map(each).collect()
}

fn unescaped(html: &str) -> String {
    html.replace("&lt;", "<").replace("&gt;", ">").replace("&quot;", "\"").replace("&amp;", "&")
}

fn without_tags(html: &str) -> String {
    let text = html.split('<').map(|part| part.split_once('>').map_or(part, |(_, text)| text));
    unescaped(&text.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" "))
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescaped(tag.split('>').next()?.split_once(&format!(" {name}=\""))?.1.split('"').next()?))
}

/// The data of a chunked body, and whether it has its last chunk.
fn dechunked(mut rest: &[u8]) -> (Vec<u8>, bool) {
    let mut data = Vec::new();
    while let Some(end) = rest.windows(2).position(|pair| pair == b"\r\n") {
        let length = usize::from_str_radix(str::from_utf8(&rest[..end]).unwrap(), 16).unwrap();
        let Some((chunk, after)) = rest[end + 2..].split_at_checked(length + 2) else { break };
        if length == 0 {
            return (data, true);
        }
        data.extend(&chunk[..length]);
        rest = after;
    }
    (data, false)
}

impl Answer {
    pub fn parse(bytes: &[u8]) -> Self {
        let end = bytes.windows(4).position(|own| own == b"\r\n\r\n").expect("an answer");
        let (head, body) = (String::from_utf8_lossy(&bytes[..end]).into_owned(), &bytes[end + 4..]);
        let (body, is_whole) = if head.contains("transfer-encoding: chunked") {
            dechunked(body)
        } else {
            (body.into(), true)
        };
        Self { status: head[9..12].parse().unwrap(), head, body, is_whole }
    }

    pub fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    pub fn html(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// What the page says, with single blanks between its words.
    pub fn text(&self) -> String {
        without_tags(self.html())
    }

    #[track_caller]
    pub fn has_status(self, status: u16) -> Self {
        assert_eq!(
            self.status,
            status,
            "{}\n{}",
            self.head,
            without_tags(&String::from_utf8_lossy(&self.body))
        );
        self
    }

    #[track_caller]
    pub fn says(self, part: &str) -> Self {
        assert!(self.text().contains(part), "{part:?} is not in:\n{}", self.text());
        self
    }

    #[track_caller]
    pub fn lacks(self, part: &str) -> Self {
        assert!(
            !self.html().contains(part) && !self.text().contains(part),
            "{part:?} is in:\n{}",
            self.text()
        );
        self
    }

    /// The addresses of the links that have this text.
    pub fn links(&self, text: &str) -> Vec<String> {
        let tags =
            self.html().split("<a").skip(1).filter_map(|rest| Some(rest.split_once("</a>")?.0));
        tags.filter(|tag| without_tags(tag) == text)
            .filter_map(|tag| attribute(tag, "href"))
            .collect()
    }

    /// The names in its table.
    pub fn names(&self) -> Vec<String> {
        let cells = self.html().split("<td class=\"first\">").skip(1);
        cells
            .filter_map(|cell| Some(unescaped(cell.split_once("<bdi>")?.1.split_once("</bdi>")?.0)))
            .collect()
    }

    /// The command that it shows for a purpose.
    #[track_caller]
    pub fn command(&self, purpose: &str) -> String {
        let rest = self
            .html()
            .split_once(&format!("<dt>{purpose}</dt><dd><code class=\"command\">"))
            .expect(purpose)
            .1;
        unescaped(rest.split('<').next().unwrap())
    }

    /// The route and the hidden fields of the first form whose button has this text.
    #[track_caller]
    pub fn form(&self, button: &str) -> (String, String) {
        let mut forms =
            self.html().split("<form").skip(1).map(|rest| rest.split("</form>").next().unwrap());
        let form = forms.find(|form| form.contains(&format!(">{button}</button>")));
        let form =
            form.unwrap_or_else(|| panic!("there is no button {button:?} in:\n{}", self.text()));
        let field = |tag: &str| {
            Some(format!(
                "{}={}",
                attribute(tag, "name")?,
                encoded(attribute(tag, "value")?.as_bytes())
            ))
        };
        let fields: Vec<_> =
            form.split("<input type=\"hidden\"").skip(1).filter_map(field).collect();
        (attribute(form, "action").unwrap(), fields.join("&"))
    }
}

impl<'a> Visitor<'a> {
    pub fn stranger(site: &'a Site) -> Self {
        Self { site, cookie: String::new(), certificate: None }
    }

    pub fn of(site: &'a Site, login: &Login) -> Self {
        let mut visitor = Self::stranger(site);
        visitor.sign_in(&format!("token={}", login.1)).has_status(303);
        visitor
    }

    pub fn administrator(site: &'a Site) -> Self {
        Self::of(site, &site.own_login())
    }

    pub fn sign_in(&mut self, fields: &str) -> Answer {
        let answer = self.send("POST /sign-in HTTP/1.1", fields);
        self.cookie = answer.header("set-cookie").split(';').next().unwrap().into();
        answer
    }

    /// Sends a request line, with any headers on further lines, and reads nothing yet.
    pub fn begin(&self, request: &str, body: &str) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(self.site.path("site/tls/ca.pem")).unwrap())
            .unwrap();
        let config =
            ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
        let config =
            config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match self
            .certificate
            .map(|stem| ["pem", "key"].map(|ending| self.site.path(format!("{stem}.{ending}"))))
        {
            Some([certificate, key]) => {
                let chain = vec![CertificateDer::from_pem_file(certificate).unwrap()];
                config
                    .with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(key).unwrap())
                    .unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let (connection, address) = (
            ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap(),
            self.site.address("web"),
        );
        let mut stream = StreamOwned::new(connection, TcpStream::connect(&address).unwrap());
        let (request, cookie, length) = (request.replace('\n', "\r\n"), &self.cookie, body.len());
        let text = format!(
            "{request}\r\nHost: {address}\r\nCookie: other=1; {cookie}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        // A refusal may close the connection before all is sent.
        let _ = stream.write_all(text.as_bytes());
        stream
    }

    pub fn send(&self, request: &str, body: &str) -> Answer {
        let mut bytes = Vec::new();
        let _ = self.begin(request, body).read_to_end(&mut bytes);
        Answer::parse(&bytes)
    }

    /// Follows redirections, and a page that loads itself again until it has stopped.
    fn settled(&self, mut answer: Answer) -> Answer {
        eventually("the page has settled", || {
            let is_page = answer.header("content-type").starts_with("text/html");
            let refresh = is_page
                .then(|| answer.html().split_once("; url="))
                .flatten()
                .map(|(_, rest)| unescaped(rest.split('"').next().unwrap()));
            let next = refresh.or((answer.status == 303).then(|| answer.header("location").into()));
            next.map(|address| answer = self.glance(&address)).is_none()
        });
        answer
    }

    /// The first answer to an address.
    pub fn glance(&self, address: &str) -> Answer {
        self.send(&format!("GET {address} HTTP/1.1"), "")
    }

    pub fn get(&self, address: &str) -> Answer {
        self.settled(self.glance(address))
    }

    /// The address of a route for a path of the scratch directory.
    pub fn address(&self, route: &str, path: impl AsRef<Path>, more: &str) -> String {
        format!(
            "{route}?path={}{more}",
            encoded(self.site.path(path).as_os_str().as_encoded_bytes())
        )
    }

    pub fn at(&self, route: &str, path: impl AsRef<Path>, more: &str) -> Answer {
        self.get(&self.address(route, path, more))
    }

    #[track_caller]
    pub fn follow(&self, page: &Answer, text: &str) -> Answer {
        self.get(
            page.links(text)
                .first()
                .unwrap_or_else(|| panic!("there is no link {text:?} in:\n{}", page.text())),
        )
    }

    /// Sends a form of a page, with `more` for the fields that a user would fill in.
    #[track_caller]
    pub fn press(&self, page: &Answer, button: &str, more: &str) -> Answer {
        let (route, fields) = page.form(button);
        self.settled(self.send(
            &format!("POST {route} HTTP/1.1\nSec-Fetch-Site: same-origin"),
            &format!("{fields}&{more}"),
        ))
    }
}
