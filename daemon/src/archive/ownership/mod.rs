//! Proves that the media are this site's alone, and that its records are the latest (invariant 8).
//!
//! A copy of a site changes nothing that it shares with its original. A site whose control data sets are
//! older than its media destroys nothing at all, until it has taken in what they lack.

pub mod claims;
mod holder;
mod home;

use std::collections::BTreeMap;

use arcd_parmlib::messages::IN_DOUBT;
use arcd_parmlib::names::Volser;
use parking_lot::Mutex;

use crate::archive::Archive;
use crate::archive::ledger::{Behind, Ledger, SiteId, View};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::Site;
use crate::primary::dir::shown;

pub use self::holder::{Address, Holder};
pub use self::home::{Home, Standing};

pub struct Ownership {
    pub standing: Standing,
    claims: Mutex<BTreeMap<Holder, claims::Known>>,
    /// Held while claims are written.
    renewing: Mutex<()>,
}

impl Ownership {
    /// Whether a copy of the site may use this volume too.
    pub fn shares(&self, volser: &Volser) -> bool {
        self.standing.shared.contains(&Holder::Volume(volser.to_string()))
    }

    /// Fails if the control data sets are another site's.
    pub fn of(site: &Site, ledger: &Ledger) -> Result<Self> {
        if let Some(SiteId(other)) = ledger.get(&[])?.filter(|SiteId(id)| *id != site.id) {
            let root = shown(&site.root);
            return Err(Cause::NoVolume.because(if site.is_own(other) {
                format!("`arcd fork {root}` was cut short; give it again")
            } else {
                format!(
                    "the control data sets are those of the site {other}, and arcd.toml is that of {}; put \
                     the right ones back, or build new ones with `arcd rebuild {root} --from-media`",
                    site.id
                )
            }));
        }
        Ok(Self {
            standing: Standing::of(site),
            claims: claims::recorded(ledger)?.into(),
            renewing: Mutex::default(),
        })
    }
}

/// Notes where the site runs, and compares it with the media that answer at once.
pub fn begin_run(archive: &Archive) -> Result<()> {
    if archive.ledger.get::<SiteId>(&[])?.is_none() {
        archive.ledger.update(|tx| Ok(tx.put(&[], &SiteId(archive.site.id))))?;
    }
    if let Err(error) = archive.ownership.standing.remember(&archive.site) {
        tracing::warn!("where the site runs is not noted: {error}");
    }
    doubts(archive)?.iter().for_each(|doubt| tracing::error!("{IN_DOUBT} {doubt}"));
    claims::holders(archive, false)
        .iter()
        .try_for_each(|holder| claims::verify(archive, holder).map(drop))
}

fn copy_text(archive: &Archive, what: &str) -> String {
    if archive.site.description.drill {
        return format!(
            "this site is a drill, and changes nothing on {what}; recover with NEWDIR, and remove the site when you have done"
        );
    }
    let root = shown(&archive.site.root);
    let original =
        archive.ownership.standing.original.as_deref().map_or("another site".into(), shown);
    format!(
        "this site is a copy of {original}, and changes nothing on {what}, which both may use; stop it, \
         and give `arcd claim {root}` if it has taken the other's place, or `arcd fork {root}` to make it \
         a site of its own"
    )
}

fn behind_text(archive: &Archive, Behind(medium): &Behind) -> String {
    format!(
        "the control data sets are older than {medium}, so nothing is deleted; AUDIT ALL FIX takes in what \
         they lack, and so does `arcd rebuild {} --from-media`",
        shown(&archive.site.root)
    )
}

/// What an operator must settle, each with its cure.
pub fn doubts(archive: &Archive) -> Result<Vec<String>> {
    let shared: Vec<_> = archive.ownership.standing.shared.iter().map(Holder::to_string).collect();
    let copy = (!shared.is_empty()).then(|| copy_text(archive, &shared.join(", ")));
    Ok(copy
        .into_iter()
        .chain(archive.ledger.get(&[])?.map(|behind| behind_text(archive, &behind)))
        .collect())
}

/// Fails if another site with the same records may be using it.
pub fn check_own(archive: &Archive, holder: &Holder) -> Result<()> {
    if archive.ownership.standing.shared.contains(holder) {
        return Err(Cause::Offline.because(copy_text(archive, &holder.to_string())));
    }
    Ok(())
}

pub fn check_own_volume(archive: &Archive, volser: &Volser) -> Result<()> {
    archive.volumes().primary.get(volser).map_or(Ok(()), |volume| volume.check_writable())?;
    check_own(archive, &Holder::Volume(volser.to_string()))
}

/// Fails while the control data sets are known to be older than the media.
pub fn check_current(archive: &Archive, view: &impl View) -> Result<()> {
    view.get(&[])?.map_or(Ok(()), |behind| Err(Cause::Held.because(behind_text(archive, &behind))))
}

/// Fails unless a new container can safely go to a medium.
pub fn check_writable(archive: &Archive, holder: &Holder) -> Result<()> {
    check_own(archive, holder)?;
    match holder {
        Holder::Cloud(name) if claims::is_bucket(&*archive.media.cloud(name)?) => {
            claims::check_bucket(archive, holder)
        }
        _ => Ok(()),
    }
}

/// Fails unless these records alone say what a medium holds. It reads the medium's claim again.
pub fn check_removable(archive: &Archive, holder: &Holder) -> Result<()> {
    check_own(archive, holder)?;
    if !claims::verify(archive, holder)? {
        check_writable(archive, holder)?;
    }
    check_current(archive, &archive.ledger)
}

/// Says that all that the media hold has a record again. Returns whether it had been in doubt.
pub fn caught_up(archive: &Archive) -> Result<bool> {
    if archive.ledger.get::<Behind>(&[])?.is_none() {
        return Ok(false);
    }
    claims::overtake(archive, false)?;
    archive.ledger.commit(|tx| Ok(tx.remove::<Behind>(&[])))?;
    archive.cleanup.sweep_soon();
    Ok(true)
}
