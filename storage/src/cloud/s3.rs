//! The calls of S3 that `object_store` lacks: versions, Object Lock and the restoring of archived objects.

use base64::Engine;
use bytes::Bytes;
use http::{HeaderMap, Method};
use md5::{Digest, Md5};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::HttpClient;
use object_store::path::Path;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::{Cloud, runtime};
use crate::{Error, Result};

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
pub const NAMESPACE: &str = r#"xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#;

/// Signs and sends requests to one bucket.
pub struct Signer {
    pub credentials: AwsCredentialProvider,
    pub http: HttpClient,
    pub region: String,
    pub bucket_url: String,
    pub retries: usize,
}

/// A version of an object, or a marker that hides the earlier ones.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Version {
    pub key: String,
    #[serde(rename = "VersionId")]
    pub id: String,
    /// A marker has none.
    pub size: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listing {
    #[serde(default)]
    version: Vec<Version>,
    #[serde(default)]
    delete_marker: Vec<Version>,
    #[serde(default)]
    is_truncated: bool,
    next_key_marker: Option<String>,
    next_version_id_marker: Option<String>,
}

fn generic(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> object_store::Error {
    object_store::Error::Generic { store: "S3", source: source.into() }
}

impl Signer {
    async fn send(
        &self,
        method: &Method,
        target: &str,
        body: &Bytes,
    ) -> object_store::Result<(HeaderMap, Bytes)> {
        let mut pause = std::time::Duration::from_millis(100);
        for left in (0..=self.retries).rev() {
            let mut request =
                http::Request::builder().method(method).uri(format!("{}{target}", self.bucket_url));
            if !body.is_empty() {
                request = request
                    .header(
                        "content-md5",
                        base64::prelude::BASE64_STANDARD.encode(Md5::digest(body)),
                    )
                    .header("content-type", "application/xml");
            }
            let mut request = request.body(body.clone().into()).map_err(generic)?;
            let credential = self.credentials.get_credential().await?;
            AwsAuthorizer::new(&credential, "s3", &self.region)
                .try_authorize(&mut request, None)?;
            match self.http.execute(request).await {
                Ok(answer)
                    if left == 0 || !matches!(answer.status().as_u16(), 429 | 500 | 502..=504) =>
                {
                    let (head, body) = answer.into_parts();
                    let body = body.bytes().await.map_err(generic)?;
                    let said = format!("{}: {}", head.status, String::from_utf8_lossy(&body));
                    return match head.status.as_u16() {
                        200..300 => Ok((head.headers, body)),
                        404 => Err(object_store::Error::NotFound {
                            path: String::new(),
                            source: said.into(),
                        }),
                        _ => Err(generic(said)),
                    };
                }
                Err(error) if left == 0 => return Err(generic(error)),
                _ => tokio::time::sleep(pause).await,
            }
            pause = (pause * 2).min(std::time::Duration::from_secs(10));
        }
        Err(generic("no request was made"))
    }
}

impl Cloud {
    /// Makes a request about an object, or with an empty path about the bucket.
    pub(super) fn call(
        &self,
        method: &Method,
        path: &str,
        query: &[(&str, &str)],
        body: String,
    ) -> Result<(HeaderMap, Bytes)> {
        let query: Vec<_> = query
            .iter()
            .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, IN_QUERY)))
            .collect();
        let slash = if path.is_empty() { "" } else { "/" };
        let target = format!("{slash}{}?{}", utf8_percent_encode(path, IN_PATH), query.join("&"));
        let (target, body) = (target.trim_end_matches('?'), &Bytes::from(body));
        runtime()?.block_on(self.request(|client| async move {
            client
                .signer
                .ok_or_else(|| generic("only S3 has this call"))?
                .send(method, target, body)
                .await
        }))
    }

    /// Gives `each` the versions of the objects whose keys begin with `start`: by key, and the newest first.
    pub(super) fn each_version(&self, start: &str, mut each: impl FnMut(Version)) -> Result<()> {
        let mut markers = None::<(String, String)>;
        loop {
            let mut query = vec![("versions", ""), ("prefix", start)];
            query.extend(
                markers
                    .iter()
                    .flat_map(|(key, id)| [("key-marker", &**key), ("version-id-marker", id)])
                    .filter(|(_, value)| !value.is_empty()),
            );
            let (_, body) = self.call(&Method::GET, "", &query, String::new())?;
            let page: Listing =
                quick_xml::de::from_str(&String::from_utf8_lossy(&body)).map_err(|error| {
                    self.fault(format!("its list of versions cannot be read: {error}"))
                })?;
            page.version.into_iter().chain(page.delete_marker).for_each(&mut each);
            let next = page
                .next_key_marker
                .filter(|_| page.is_truncated)
                .map(|key| (key, page.next_version_id_marker.unwrap_or_default()));
            if next.is_none() || next == markers {
                return Ok(());
            }
            markers = next;
        }
    }

    /// The versions of an object that have data, the oldest first. Nobody can add an older one.
    pub(super) fn versions_of(&self, path: &Path) -> Result<Vec<Version>> {
        let mut all = Vec::new();
        self.each_version(path.as_ref(), |own| {
            all.extend((own.key == path.as_ref() && own.size.is_some()).then_some(own));
        })?;
        all.reverse();
        let missing = || Error::Io {
            action: format!("find it in cloud {}", self.name),
            kind: std::io::ErrorKind::NotFound,
            cause: format!("there is no version of {path}"),
        };
        Some(all).filter(|all| !all.is_empty()).ok_or_else(missing)
    }
}
