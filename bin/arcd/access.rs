//! `arcd token` and `arcd certificate`.

use std::path::PathBuf;

use anyhow::Result;
use arcd_daemon::access::certificates::Authority;
use arcd_daemon::access::tokens::{Credential, Kind, Tokens};
use clap::Args;

use crate::shown;

#[derive(Args)]
#[command(group = clap::ArgGroup::new("action").required(true))]
pub struct Token {
    site: PathBuf,
    /// The login name or number of the user whose rights it gives
    #[arg(group = "action")]
    user: Option<String>,
    /// Make no token, but let this client certificate stand for USER
    #[arg(long, value_name = "FILE", requires = "user")]
    certificate: Option<PathBuf>,
    /// List the tokens and registered certificates
    #[arg(long, group = "action")]
    list: bool,
    /// Revoke one, or all of a user's
    #[arg(long, value_name = "ID|USER", group = "action")]
    revoke: Option<String>,
}

#[derive(Args)]
pub struct Certificate {
    site: PathBuf,
    /// A further name or address by which clients reach the daemon
    #[arg(long, value_name = "HOST", conflicts_with = "user")]
    name: Vec<String>,
    /// Make and register a client's certificate instead, as USER.pem and USER.key in this directory
    #[arg(long)]
    user: Option<String>,
}

fn line(credential: &Credential) -> String {
    let kind = if credential.kind == Kind::Token { "token" } else { "certificate" };
    format!("{}  {kind:11}  {}  {}", credential.id(), credential.created, credential.user)
}

pub fn token(Token { site, user, certificate, revoke, .. }: Token) -> Result<()> {
    let tokens = Tokens::of_site(&site)?;
    match (user, certificate, revoke) {
        (Some(user), Some(certificate), _) => {
            say!("{}", line(&tokens.register(&user, &certificate)?));
        }
        (Some(user), None, _) => say!("{}", tokens.create(&user)?.1),
        (None, _, Some(which)) => {
            tokens.revoke(&which)?.iter().for_each(|one| say!("revoked {}", line(one)));
        }
        (None, _, None) => tokens.list()?.iter().for_each(|one| say!("{}", line(one))),
    }
    Ok(())
}

pub fn certificate(Certificate { site, name, user }: Certificate) -> Result<()> {
    let authority = Authority::of_site(&site)?;
    if let Some(user) = user {
        let files = authority.issue_for_client(&user, user.as_ref())?;
        Tokens::of_site(&site)?
            .register(&user, &files[0])
            .inspect_err(|_| files.iter().for_each(|file| drop(std::fs::remove_file(file))))?;
        say!(
            "The certificate of {user} is {}, and its key {}.",
            shown(&files[0]),
            shown(&files[1])
        );
    } else {
        say!(
            "From its next start the daemon has a certificate for {}.",
            authority.issue_for_daemon(&name)?.join(", ")
        );
    }
    say!("Clients must trust {}.", shown(&authority.certificate()));
    Ok(())
}
