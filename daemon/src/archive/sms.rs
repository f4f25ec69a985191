//! Reads the SMS configuration and puts it in force. The last one that was valid is kept in the
//! control data sets, so that a slip in a file cannot leave a restarted daemon without a policy.

use std::sync::Arc;

use arcd_parmlib::sms::{FILE_NAME, Known, Sms};
use arcd_storage::disk;

use crate::archive::Archive;
use crate::archive::ledger::{ActiveSms, View};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::{Site, read_text_file};

/// Each file's name and contents.
pub type Files = Vec<(String, Vec<u8>)>;

/// `sms.toml`, and the files whose names begin with ACS, apart from those that editors leave.
pub fn read(site: &Site) -> Result<Files> {
    let mut files = Files::new();
    for path in disk::list_directory(&site.parmlib())? {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let is_leftover = ["~", ".bak", ".orig", ".swp"].iter().any(|end| name.ends_with(end));
        if (name == FILE_NAME || name.starts_with("ACS")) && !is_leftover && !path.is_dir() {
            let bytes =
                read_text_file(&path).map_err(|error| Cause::Io.because(format!("{error:#}")))?;
            files.push((
                arcd_parmlib::quote::printable(format!("parmlib/{name}").as_bytes()),
                bytes,
            ));
        }
    }
    files.sort();
    Ok(files)
}

/// The configuration, or each of its faults with its file and line.
pub fn parse(archive: &Archive, files: &Files) -> Result<Sms, Vec<String>> {
    let primary_volumes: Vec<_> = archive.volumes().primary.keys().cloned().collect();
    let clouds: Vec<_> = archive.media.clouds().into_iter().map(|(name, _)| name).collect();
    let mut sms = Sms::parse(files, &Known { primary_volumes: &primary_volumes, clouds: &clouds })
        .map_err(|faults| {
            faults.iter().map(|(file, fault)| format!("{file}:{fault}")).collect::<Vec<_>>()
        })?;
    let volumes = archive.volumes();
    sms.respell_paths(|pattern| crate::archive::path_rules::respell(&volumes, pattern));
    Ok(sms)
}

pub fn stored(archive: &Archive) -> Result<Files> {
    let files = archive.ledger.get::<ActiveSms>(&[])?.into_iter().flat_map(|active| active.0);
    Ok(files.map(|(name, bytes)| (name, bytes.into())).collect())
}

pub fn activate(archive: &Archive, files: Files, sms: Sms) -> Result<()> {
    if files != stored(archive)? {
        let active =
            ActiveSms(files.into_iter().map(|(name, bytes)| (name, bytes.into())).collect());
        archive.ledger.commit(|tx| Ok(tx.put(&[], &active)))?;
    }
    Ok(archive.change_config(|config| config.sms = Arc::new(sms)))
}

/// Activates the files at a start. If they have faults, it returns those, and the configuration
/// that was last active stays in force.
pub fn load(archive: &Archive) -> Result<Vec<String>> {
    let files = read(&archive.site).map_err(|failure| vec![failure.text]);
    let faults = match files.and_then(|files| Ok((parse(archive, &files)?, files))) {
        Ok((sms, files)) => return activate(archive, files, sms).map(|()| Vec::new()),
        Err(faults) => faults,
    };
    let neither = |_| {
        Cause::Unsupported
            .because(format!("there is no valid SMS configuration: {}", faults.join("; ")))
    };
    let sms = parse(archive, &stored(archive)?).map_err(neither)?;
    archive.change_config(|config| config.sms = Arc::new(sms));
    Ok(faults)
}

/// Puts in force what another host has activated.
pub fn follow(archive: &Archive) -> Result<()> {
    let sms = parse(archive, &stored(archive)?)
        .map_err(|faults| Cause::Unsupported.because(faults.join("; ")))?;
    Ok(archive.change_config(|config| config.sms = Arc::new(sms)))
}
