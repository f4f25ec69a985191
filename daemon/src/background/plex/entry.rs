//! How a daemon becomes a host of its site's plex.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use arcd_parmlib::messages::{PLEX_TROUBLE, WRONG_PLEX_NAME};
use arcd_parmlib::names::HostId;
use arcd_storage::Id;
use arcd_storage::cds::Store;
use arcd_storage::cds::postgres::{Membership, Postgres, Standing};
use arcd_storage::disk::{At, Disk};
use rustix::fs::{AtFlags, RenameFlags};

use crate::archive::hosts::News;
use crate::foundation::site::Site;
use crate::primary::dir::shown;
use crate::queue::hsm::Hsm;

const RETRY: Duration = Duration::from_millis(500);

pub fn connect(site: &Site, run: Id, disk: &Arc<dyn Disk>) -> Result<Postgres> {
    let settings = site.plex_settings().context("arcd.toml has no [plex]")?;
    Ok(Postgres::connect(&settings, &site.root, run, Arc::clone(disk))?)
}

/// Joins the plex, waiting for as long as PostgreSQL is out of reach and `goes_on` holds.
/// `earlier` is this process's last run.
pub fn join(
    site: &Site,
    host: &HostId,
    earlier: Option<Id>,
    disk: &Arc<dyn Disk>,
    goes_on: &dyn Fn() -> bool,
) -> Result<Arc<dyn Store>> {
    let lease = site.plex_settings().map(|settings| settings.lease).unwrap_or_default();
    let (mut taken_since, mut said) = (None, String::new());
    while goes_on() {
        let attempt = connect(site, Id::generate(), disk).and_then(|mut store| {
            let is_filled = store.is_filled()?;
            Ok((is_filled, is_filled && store.join(host.as_str(), earlier)?, store))
        });
        let why = match attempt {
            Ok((_, true, store)) => return Ok(Arc::new(store)),
            Ok((false, ..)) => bail!(
                "PostgreSQL does not hold this site's control data sets; `arcd move-cds {0} postgres` puts them there, and `arcd rebuild {0}` builds lost ones anew",
                shown(&site.root)
            ),
            Ok(_) if taken_since.get_or_insert_with(Instant::now).elapsed() > 2 * lease => {
                bail!("host {host} is running already; give each daemon its own --host")
            }
            Ok(_) => format!("an earlier run of host {host} still has its lease"),
            Err(newer)
                if matches!(
                    newer.downcast_ref(),
                    Some(arcd_storage::Error::NewerFormat { .. })
                ) =>
            {
                return Err(newer);
            }
            Err(fault) => {
                // While the server is away, nobody can see a lease lapse.
                taken_since = None;
                fault.to_string()
            }
        };
        if why != said {
            tracing::warn!("{PLEX_TROUBLE} {why}; waiting");
        }
        said = why;
        std::thread::sleep(RETRY);
    }
    bail!("stopped before it had joined the plex: {said}")
}

/// Refuses a member that names another plex than the hosts that are up.
pub fn check_name(hsm: &Hsm) -> Result<()> {
    let own = hsm.config().settings.plex_name();
    for peer in hsm.membership().iter().flat_map(|member| member.peers()) {
        let theirs = News::of(&peer).plex;
        if peer.standing == Standing::Up && !theirs.is_empty() && theirs != own {
            bail!(
                "{WRONG_PLEX_NAME} the member names the plex {own}, and host {} calls it {theirs}; see SETSYS PLEXNAME",
                peer.host
            );
        }
    }
    Ok(())
}

/// A disk on which every call fails once the host's lease is in doubt.
pub struct Fenced(pub Arc<dyn Disk>, pub Arc<Membership>);

impl Fenced {
    fn disk(&self) -> io::Result<&dyn Disk> {
        self.1.check().map(|()| &*self.0).map_err(io::Error::other)
    }
}

impl Disk for Fenced {
    fn unfenced(&self) -> Option<&dyn Disk> {
        Some(&*self.0)
    }

    fn may_create(&self) -> io::Result<()> {
        self.disk()?.may_create()
    }

    fn write_at(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.disk()?.write_at(file, bytes, offset)
    }

    fn sync(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        self.disk()?.sync(file)
    }

    fn sync_file_system(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        self.disk()?.sync_file_system(file)
    }

    fn rename(&self, from: At<'_>, to: At<'_>, flags: RenameFlags) -> io::Result<()> {
        self.disk()?.rename(from, to, flags)
    }

    fn unlink(&self, name: At<'_>, flags: AtFlags) -> io::Result<()> {
        self.disk()?.unlink(name, flags)
    }
}
