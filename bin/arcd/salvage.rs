//! `arcd rebuild` and `arcd extract`.

use std::path::PathBuf;

use anyhow::Result;
use arcd_daemon::run::Options;
use arcd_daemon::salvage::{self, Extracted};
use arcd_parmlib::quote::printable;
use arcd_proto::code;
use clap::Args;

#[derive(Args)]
pub struct Extract {
    /// Containers (ID.arc), tapes (VOLSER.aws), tape drives and a changer; give together the tapes that a file spans
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Put each file at DIR/VOLSER/PATH, overwriting nothing [default: only list them]
    #[arg(long, value_name = "DIR")]
    to: Option<PathBuf>,
    /// The directory of the LABEL.key files, for what is encrypted
    #[arg(long, value_name = "DIR", default_value = "keys")]
    keys: PathBuf,
    /// List the snapshots, and not the files
    #[arg(long, conflicts_with_all = ["to", "snapshot"])]
    snapshots: bool,
    /// Take only the files of this snapshot, as it has them: an id, or LATEST
    #[arg(long, value_name = "ID")]
    snapshot: Option<String>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Sources {
    /// Use the media and the markers even if the backup and the journal are there
    #[arg(long)]
    from_media: bool,
    /// Make the whole site anew from its replica at this URL, such as `s3://bucket/prefix`; SITE need not exist
    #[arg(long, value_name = "URL", conflicts_with = "from_media")]
    from: Option<String>,
    /// With --from, the directory of the LABEL.key files
    #[arg(long, value_name = "DIR", requires = "from")]
    keys: Option<PathBuf>,
    /// With --from, the file of the passphrase under which the replica has the keys
    #[arg(long, value_name = "FILE", requires = "from")]
    passphrase_file: Option<PathBuf>,
    /// With --from, make only a drill, which changes neither the replica nor the live site
    #[arg(long, requires = "from")]
    read_only: bool,
    /// With --from, the provider's endpoint [default: `$AWS_ENDPOINT_URL`, or its usual one]
    #[arg(long, value_name = "URL", requires = "from")]
    endpoint: Vec<String>,
    /// With --from, the site that is meant, if several have their replicas there
    #[arg(long, value_name = "ID", requires = "from", value_parser = |text: &str| text.parse::<arcd_storage::Id>().map_err(|_| "it is 24 hex digits"))]
    site_id: Option<arcd_storage::Id>,
    /// With --from, the bucket's region
    #[arg(long, requires = "from")]
    region: Option<String>,
    /// With --from, env, instance or the path of a file [default: env]
    #[arg(long, value_name = "WHERE", requires = "from")]
    credentials: Option<String>,
}

pub fn rebuild(options: Options, arguments: Sources) -> Result<u32> {
    let Sources {
        site_id,
        from_media,
        from,
        keys,
        passphrase_file,
        read_only,
        endpoint,
        region,
        credentials,
    } = arguments;
    let rebuilt = if let Some(url) = from {
        let mut origin = salvage::Origin::default();
        (origin.url, origin.endpoints, origin.region, origin.credentials) =
            (url, endpoint, region, credentials);
        (origin.keys, origin.passphrase_file, origin.read_only) =
            (keys, passphrase_file, read_only);
        origin.site = site_id;
        salvage::rebuild_from(options, &origin)?
    } else {
        salvage::rebuild(options, from_media)?
    };
    rebuilt
        .notes
        .iter()
        .flat_map(|note| note.lines())
        .for_each(|line| say!("{}", printable(line.as_bytes())));
    rebuilt
        .warnings
        .iter()
        .for_each(|warning| complain!("warning: {}", printable(warning.as_bytes())));
    Ok(if rebuilt.warnings.is_empty() { code::DONE } else { code::WARNING })
}

pub fn extract(arguments: &Extract) -> Result<u32> {
    let (mut outcome, mut markers) = (code::DONE, 0u64);
    let mut each = |found: Result<Extracted, String>| {
        markers += u64::from(found.as_ref().is_ok_and(|found| found.marker));
        match found {
            Ok(found) if arguments.json => {
                say!("{}", serde_json::to_string(&found).unwrap_or_default());
            }
            Ok(Extracted { name, copy, purpose, size_bytes, copied, written, .. }) => say!(
                "{copied}  {purpose:9}  {copy:30}  {size_bytes:12}  {}",
                written.unwrap_or(name)
            ),
            Err(fault) => {
                complain!("arcd: {fault}");
                outcome = code::FAILED;
            }
        }
    };
    let Extract { files, to, keys, .. } = arguments;
    if arguments.snapshots {
        for own in salvage::list_snapshots(files, keys, &mut |fault| each(Err(fault))) {
            if arguments.json {
                say!("{}", serde_json::to_string(&own).unwrap_or_default());
            } else {
                say!("{}  {}  {}  {} file(s)", own.id, own.time, own.name, own.files);
            }
        }
    } else if let Some(id) = &arguments.snapshot {
        salvage::extract_snapshot(files, id, to.as_deref(), keys, &mut each)?;
    } else {
        salvage::extract(files, to.as_deref(), keys, &mut each)?;
    }
    if markers > 0 && !arguments.json {
        complain!(
            "note: {markers} of these are markers; their data are in the containers of migration copies, which a dump of a level 1 volume holds as *.arc. Extract those too."
        );
    }
    Ok(outcome)
}
