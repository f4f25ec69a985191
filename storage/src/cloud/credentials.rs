//! Reads credentials as the providers' own programs do, but only from where the description says.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

use super::Credentials;
use crate::{Context, Error, Result};

const MAX_FILE_BYTES: u64 = 64 << 10;
pub(super) const GOOGLE_KEY: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
pub(super) const AWS_KEY: &str = "AWS_ACCESS_KEY_ID";

type Values = BTreeMap<String, String>;

/// The values that credentials are read from. Each that is used is noted, to keep it out of messages.
#[derive(Clone, Debug)]
pub(super) struct Secrets {
    values: Values,
    source: String,
    /// The file that they are from, and the profile in it that was asked for.
    pub file: Option<(PathBuf, Option<String>)>,
    pub used: Vec<String>,
}

fn environment() -> Values {
    let text =
        |value: std::ffi::OsString| value.into_string().ok().filter(|value| !value.is_empty());
    std::env::vars_os().filter_map(|(name, value)| text(name).zip(text(value))).collect()
}

impl Secrets {
    pub fn load(credentials: Option<&Credentials>, profile: Option<&str>) -> Result<Self> {
        let mut values = environment();
        let profile = profile.map(String::from).or_else(|| values.get("AWS_PROFILE").cloned());
        let mut source = "the daemon's environment";
        match credentials {
            Some(Credentials::File(path)) => return Self::of_file(path, profile),
            Some(Credentials::Environment) if !values.contains_key(AWS_KEY) => {
                let usual = profile
                    .as_ref()
                    .and(values.get("HOME"))
                    .map(|home| format!("{home}/.aws/credentials"));
                if let Some(path) = values.get("AWS_SHARED_CREDENTIALS_FILE").cloned().or(usual) {
                    // The environment may also hold another provider's credentials.
                    let shared = Self::of_file(Path::new(&path), profile);
                    if !values
                        .keys()
                        .any(|name| name.starts_with("AZURE_") || name.starts_with("GOOGLE_"))
                    {
                        return shared;
                    }
                    values.extend(shared.into_iter().flat_map(|shared| shared.values));
                }
            }
            Some(Credentials::Environment) => {}
            // The environment says how a container gets its identity, and keys in it are not that.
            Some(Credentials::Instance) => {
                values.retain(|name, _| !name.contains("KEY") && !name.contains("SECRET"));
            }
            None => (values, source) = (Values::new(), "arcd.toml, which gives no `credentials`,"),
        }
        Ok(Self { values, source: source.into(), file: None, used: Vec::new() })
    }

    fn of_file(path: &Path, profile: Option<String>) -> Result<Self> {
        let source = path.display().to_string();
        let values = parse(&read_small(path)?, profile.as_deref())
            .map_err(|why| Error::Unavailable(format!("{source} {why}")))?;
        Ok(Self { values, source, file: Some((path.into(), profile)), used: Vec::new() })
    }

    /// A value that is no secret, under the first of its names that is there.
    pub fn setting(&self, names: &[&str]) -> Option<String> {
        let value = |name: &&str| {
            self.values.get(*name).map(|value| value.trim()).filter(|value| !value.is_empty())
        };
        names.iter().find_map(value).map(str::to_owned)
    }

    pub fn any_text(&mut self, name: &str) -> Option<String> {
        self.setting(&[name]).inspect(|value| self.used.push(value.clone()))
    }

    /// A value that goes into a request's headers, where the client panics at any other character.
    pub fn get(&mut self, name: &str) -> Result<Option<String>> {
        let value = self.any_text(name);
        match value.iter().flat_map(|value| value.chars()).position(|c| !c.is_ascii_graphic()) {
            Some(index) => Err(Error::Unavailable(format!(
                "character {} of {name} in {} is a blank or is not plain ASCII; type that line again",
                index + 1,
                self.source
            ))),
            None => Ok(value),
        }
    }

    pub fn lacks(&self, name: &str) -> Error {
        let others = ["ROLE_ARN", "CREDENTIAL_PROCESS", "SSO_SESSION", "SSO_START_URL"];
        let other = others.iter().find(|name| self.values.contains_key(**name));
        let more = other.map(|name| format!(", and arcd cannot use its {}", name.to_lowercase()));
        Error::Unavailable(format!("{} has no {name}{}", self.source, more.unwrap_or_default()))
    }

    pub fn need(&mut self, name: &str) -> Result<String> {
        self.get(name)?.ok_or_else(|| self.lacks(name))
    }

    pub fn aws_keys(&mut self) -> Result<AwsCredential> {
        Ok(AwsCredential {
            key_id: self.need(AWS_KEY)?,
            secret_key: self.need("AWS_SECRET_ACCESS_KEY")?,
            token: self.get("AWS_SESSION_TOKEN")?,
        })
    }
}

/// Gives each request the keys that a file holds just then, so that an upload outlives its first token.
#[derive(Debug)]
pub(super) struct RenewedKeys {
    pub file: Option<(PathBuf, Option<String>)>,
    pub last: Mutex<Arc<AwsCredential>>,
}

#[async_trait::async_trait]
impl CredentialProvider for RenewedKeys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let now = self.file.as_ref().and_then(|(path, profile)| {
            Secrets::of_file(path, profile.clone()).ok()?.aws_keys().ok()
        });
        let mut last = self.last.lock();
        // A file that is being rewritten keeps the keys that it had.
        now.into_iter().for_each(|now| *last = Arc::new(now));
        Ok(Arc::clone(&last))
    }
}

pub(super) fn read_small(path: &Path) -> Result<String> {
    let file = std::fs::File::open(path).map(|file| std::io::Read::take(file, MAX_FILE_BYTES));
    file.and_then(std::io::read_to_string)
        .doing(|| format!("read the credentials in {}", path.display()))
}

/// A Google key, or lines `NAME=value`, of which the first of each name counts. In an AWS credentials
/// file those lines stand under the names of profiles.
fn parse(text: &str, profile: Option<&str>) -> Result<Values, String> {
    let text = text.trim_start_matches('\u{feff}').trim();
    if text.starts_with('{') {
        return Ok(Values::from([(GOOGLE_KEY.into(), text.into())]));
    }
    let (mut profiles, mut current) = (BTreeMap::<_, Values>::new(), "");
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';'])) {
        if let Some(head) = line.strip_prefix('[') {
            let name = head.split(']').next().unwrap_or_default().trim();
            current = name.strip_prefix("profile ").unwrap_or(name).trim();
            profiles.entry(current).or_default();
        } else if let Some((name, value)) = line.trim_start_matches("export ").split_once('=') {
            let values = profiles.entry(current).or_default();
            values
                .entry(name.trim().to_ascii_uppercase())
                .or_insert_with(|| bare_value(value).into());
        }
    }
    let wanted = profile.unwrap_or("default");
    if let Some(values) = profiles
        .remove(wanted)
        .or_else(|| profiles.remove("").filter(|_| profile.is_none() || profiles.is_empty()))
    {
        return Ok(values);
    }
    // A file with a single profile leaves no doubt.
    if profiles.is_empty() || (profile.is_none() && profiles.len() == 1) {
        return Ok(profiles.into_values().next().unwrap_or_default());
    }
    Err(format!("has no profile [{wanted}]; give the cloud a `profile` in arcd.toml"))
}

/// A value without its quotes, or without the comment that follows it after a blank.
fn bare_value(text: &str) -> &str {
    let quoted = |quote| Some(text.trim_start().strip_prefix(quote)?.split_once(quote)?.0);
    quoted('"').or_else(|| quoted('\'')).unwrap_or_else(|| {
        let comment = [" #", "\t#", " ;", "\t;"].iter().filter_map(|mark| text.find(mark)).min();
        text[..comment.unwrap_or(text.len())].trim()
    })
}

#[cfg(test)]
mod tests {
    fn key(text: &str, profile: Option<&str>) -> Result<Option<String>, String> {
        super::parse(text, profile).map(|mut values| values.remove("KEY"))
    }

    #[test]
    fn the_profile_that_is_meant_is_taken_and_no_other() {
        let two =
            "# not [default]\n[admin]\nkey = A\n[profile backup] ; nightly\nkey = B # renewed\n";
        assert_eq!(key(two, Some("backup")), Ok(Some("B".into())));
        assert!(key(two, None).is_err() && key(two, Some("other")).is_err());
        assert_eq!(key(&format!("[default]\n{two}"), None), Ok(None));
        assert_eq!(key(&format!("{two}[default]\nkey=D"), None), Ok(Some("D".into())));
        assert_eq!(key("[only]\nkey=O", None), Ok(Some("O".into())));
        assert_eq!(key("export KEY='a b'", Some("backup")), Ok(Some("a b".into())));
    }
}
