//! Reads a connection string as libpq does: as a URL or as `keyword=value` pairs, with the `PG*` variables
//! for what it leaves out, and the password file.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_postgres::Config;

use super::tls::{Mode, Tls};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Sooner than firewalls forget a connection. The system's own default is two hours.
const KEEPALIVE_IDLE: Duration = Duration::from_mins(1);

const VARIABLES: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

/// These change nothing here. arcd names its own sessions, and only one server takes its writes.
const WITHOUT_EFFECT: [&str; 6] = [
    "application_name",
    "fallback_application_name",
    "client_encoding",
    "load_balance_hosts",
    "sslcompression",
    "sslsni",
];

type Parameters = BTreeMap<String, String>;

/// One of the servers that a connection string names.
pub(super) struct Candidate {
    pub name: String,
    pub config: Config,
    /// Whether it is reached by a Unix socket, which has no TLS.
    pub is_local: bool,
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "it holds a %-escape that is not UTF-8".into())
}

fn of_url(rest: &str) -> Result<Parameters, String> {
    let mut all = Vec::new();
    let (account, rest) =
        rest.split_once('@').filter(|(account, _)| !account.contains('/')).unwrap_or(("", rest));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let split = |server: &'_ str| {
        let (host, port) =
            server.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((server, ""));
        (host.trim_matches(['[', ']']).to_owned(), port.to_owned())
    };
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(split).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    all.extend([
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ]);
    all.retain(|(_, value)| !value.trim_matches(',').is_empty());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let pair = pair.split_once('=').ok_or("a parameter after the ? lacks its =")?;
        all.push(if pair == ("ssl", "true") { ("sslmode", "require") } else { pair });
    }
    all.into_iter().map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect()
}

fn of_pairs(mut text: &str) -> Result<Parameters, String> {
    let mut all = Parameters::new();
    while !text.trim().is_empty() {
        let (key, rest) = text
            .split_once('=')
            .ok_or("it is neither a postgres:// URL nor keyword=value pairs")?;
        let quoted = rest.trim_start().strip_prefix('\'');
        let (mut chars, mut value) = (quoted.unwrap_or(rest.trim_start()).chars(), String::new());
        while let Some(c) =
            chars.next().filter(|c| if quoted.is_some() { *c != '\'' } else { !c.is_whitespace() })
        {
            value.extend(if c == '\\' { chars.next() } else { Some(c) });
        }
        all.insert(key.trim().into(), value);
        text = chars.as_str();
    }
    Ok(all)
}

/// The password of the first line of a password file that fits a host, port, database and user.
fn password_in(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let (mut fields, mut chars) = (vec![String::new()], line.chars());
        while let Some(c) = chars.next() {
            match c {
                ':' => fields.push(String::new()),
                _ => fields.last_mut()?.push(if c == '\\' { chars.next()? } else { c }),
            }
        }
        let fits =
            wanted.iter().zip(&fields).all(|(wanted, field)| field == "*" || field == wanted);
        fields.into_iter().nth(4).filter(|_| fits)
    })
}

fn tls_of(all: &mut Parameters, ca: Option<&Path>, home: Option<&Path>) -> Result<Tls, String> {
    let mut file = |key: &str, usual: &str| {
        all.remove(key)
            .map(PathBuf::from)
            .or_else(|| Some(home?.join(".postgresql").join(usual)).filter(|path| path.exists()))
    };
    let (roots, identity) = (
        file("sslrootcert", "root.crt"),
        file("sslcert", "postgresql.crt").zip(file("sslkey", "postgresql.key")),
    );
    let is_system = roots.as_deref() == Some(Path::new("system"));
    let roots = ca.map(Path::to_owned).or(roots.filter(|_| !is_system));
    let mode = match all.remove("sslmode").as_deref() {
        None | Some("prefer") if ca.is_some() || is_system => Mode::VerifyFull,
        None | Some("prefer") => Mode::Prefer,
        Some("disable") => Mode::Disable,
        Some("allow") => Mode::Allow,
        Some("verify-full") => Mode::VerifyFull,
        Some("require" | "verify-ca") if is_system => {
            return Err("sslrootcert=system needs sslmode=verify-full".into());
        }
        Some("require" | "verify-ca") if roots.is_some() => Mode::VerifyCa,
        Some("require") => Mode::Require,
        Some("verify-ca") => return Err("sslmode=verify-ca needs sslrootcert, or `ca`".into()),
        Some(_) => {
            return Err(
                "sslmode is disable, allow, prefer, require, verify-ca or verify-full".into()
            );
        }
    };
    Ok(Tls { mode, roots, identity })
}

/// What all the servers have in common.
fn common_of(mut all: Parameters) -> Result<Config, String> {
    let mut number = |key: &str| {
        all.remove(key)
            .map(|text| text.parse::<u32>().map_err(|_| format!("{key} is a number")))
            .transpose()
    };
    let (patience, idle) = (number("connect_timeout")?, number("keepalives_idle")?);
    let (count, user_timeout) = (number("keepalives_count")?, number("tcp_user_timeout")?);
    match all.remove("target_session_attrs").as_deref() {
        None | Some("any" | "read-write" | "primary" | "prefer-standby") => {}
        Some(_) => {
            return Err("arcd writes, so target_session_attrs is any, read-write or primary".into());
        }
    }
    all.retain(|key, value| {
        let is_met = matches!(
            (key.as_str(), value.as_str()),
            ("gssencmode", "disable" | "prefer") | ("ssl_min_protocol_version", "TLSv1.2")
        );
        !is_met && !WITHOUT_EFFECT.contains(&key.as_str())
    });
    let quoted = |(key, value): (&String, &String)| {
        format!("{key}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'"))
    };
    let parsed = all.iter().map(quoted).collect::<Vec<_>>().join(" ").parse::<Config>();
    let mut config = parsed.map_err(|error| super::link::explain(&error))?;
    let seconds = |given: Option<u32>, usual| {
        given
            .filter(|&seconds| seconds > 0)
            .map_or(usual, |seconds| Duration::from_secs(seconds.into()))
    };
    config
        .connect_timeout(seconds(patience, CONNECT_PATIENCE))
        .keepalives_idle(seconds(idle, KEEPALIVE_IDLE));
    count.filter(|&count| count > 0).map(|count| config.keepalives_retries(count));
    // libpq counts this in milliseconds, and the library would read it as seconds.
    user_timeout
        .map(|milliseconds| config.tcp_user_timeout(Duration::from_millis(milliseconds.into())));
    Ok(config)
}

/// The servers of a connection string, in order, and how to secure the way to them.
pub(super) fn parse(
    text: &str,
    ca: Option<&Path>,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<(Vec<Candidate>, Tls), String> {
    let url = text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"));
    let mut all = url.map_or_else(|| of_pairs(text), of_url)?;
    all.retain(|_, value| !value.is_empty());
    for (key, name) in VARIABLES {
        variable(name)
            .filter(|value| !value.is_empty())
            .map(|value| all.entry(key.into()).or_insert(value));
    }
    let home = variable("HOME").map(PathBuf::from);
    let tls = tls_of(&mut all, ca, home.as_deref())?;
    let passwords =
        all.remove("passfile").map(PathBuf::from).or_else(|| Some(home?.join(".pgpass")));
    // libpq passes over one that others may read.
    let passwords = passwords.filter(|path| {
        path.metadata().is_ok_and(|own| own.permissions().mode().trailing_zeros() >= 6)
    });
    let passwords =
        passwords.and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default();

    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|key| {
        all.remove(key)
            .map_or(Vec::new(), |list| list.split(',').map(|item| item.trim().to_owned()).collect())
    });
    let (common, count) = (common_of(all)?, hosts.len().max(addresses.len()).max(1));
    if (ports.len() > 1 && ports.len() != count)
        || [&hosts, &addresses].iter().any(|list| ![0, count].contains(&list.len()))
    {
        return Err("it has different numbers of hosts, addresses and ports".into());
    }
    let candidate = |index: usize| {
        let item = |list: &[String], index: usize| {
            list.get(index).filter(|item| !item.is_empty()).cloned()
        };
        let (address, port) = (
            item(&addresses, index),
            item(&ports, if ports.len() == 1 { 0 } else { index }).unwrap_or_else(|| "5432".into()),
        );
        let host = item(&hosts, index)
            .or_else(|| address.clone())
            .unwrap_or_else(|| "/var/run/postgresql".into());
        let (mut config, is_local) = (common.clone(), host.starts_with('/'));
        config.host(&host).port(port.parse().map_err(|_| "a port is a number up to 65535")?);
        if let Some(address) = address {
            config.hostaddr(address.parse().map_err(|_| "hostaddr is an IP address")?);
        }
        let user =
            common.get_user().map(String::from).or_else(|| variable("USER")).unwrap_or_default();
        let wanted = [
            if is_local { "localhost" } else { &host },
            &port,
            common.get_dbname().unwrap_or(&user),
            &user,
        ];
        if let Some(password) =
            password_in(&passwords, wanted).filter(|_| common.get_password().is_none())
        {
            config.password(password);
        }
        Ok(Candidate { name: format!("{host}:{port}"), config, is_local })
    };
    Ok(((0..count).map(candidate).collect::<Result<_, String>>()?, tls))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(text: &str) -> Result<Vec<String>, String> {
        let variable = |name: &str| (name == "PGPORT").then(|| "6000".into());
        Ok(parse(text, None, variable)?.0.into_iter().map(|candidate| candidate.name).collect())
    }

    #[test]
    fn each_form_names_the_servers_that_libpq_would_try() {
        assert_eq!(
            names("postgresql://u@a:1,[::1]:2,b/db?target_session_attrs=primary").unwrap(),
            ["a:1", "::1:2", "b:5432"]
        );
        assert_eq!(names("postgres://a,b/db").unwrap(), ["a:6000", "b:6000"]);
        assert_eq!(names("postgres://%2Frun%2Fpg/db?port=7").unwrap(), ["/run/pg:7"]);
        assert_eq!(
            names("host = a,b port=3 password='it\\'s so' gssencmode=disable").unwrap(),
            ["a:3", "b:3"]
        );
        for refused in [
            "host=a,b,c port=1,2",
            "host=a sslmode=verify-ca",
            "host=a target_session_attrs=standby",
            "host=a sslcrl=x",
        ] {
            assert!(names(refused).is_err(), "{refused}");
        }
    }

    #[test]
    fn the_first_fitting_line_of_a_password_file_counts() {
        let file = "# none\nother:*:*:*:no\ndb:5432:*:arcd:a\\:b\n*:*:*:*:last";
        assert_eq!(password_in(file, ["db", "5432", "site", "arcd"]).unwrap(), "a:b");
        assert_eq!(password_in(file, ["db", "5433", "site", "arcd"]).unwrap(), "last");
    }
}
