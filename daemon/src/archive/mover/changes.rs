//! Decides which earlier copies a new version may build on.

use arcd_parmlib::names::KeyLabel;
use arcd_storage::container::{Base, Known};
use arcd_storage::tape::Urgency;

use super::Profile;
use crate::archive::Archive;
use crate::archive::ledger::{StoredCopy, View};
use crate::archive::media::{self, CopyReader};
use crate::foundation::name::Name;

/// What a version written under `profile` can leave to `previous` and its bases.
///
/// A base must lie on the same kind of medium under the same key, so that neither is needed for the
/// sake of the other. It is read and checked first, so that no new version inherits damage.
pub fn known(
    archive: &Archive,
    profile: &Profile,
    name: &Name,
    previous: &StoredCopy,
) -> Option<Known> {
    let suitable = |copy: &StoredCopy| {
        let container = archive.ledger.container(copy.container).ok()?;
        let is_beside = !profile.pool.is_tape() && profile.pool.is_medium_of(&container.placement);
        let label = container.header.key.as_ref().map(|key| key.label.as_str());
        (is_beside && label == profile.key.as_ref().map(KeyLabel::as_str)).then_some(container)
    };
    suitable(previous)?;
    let (member, ..) = CopyReader::new(archive, Urgency::Recycle).fetch_own(previous).ok()?;
    // A rebuild files each copy under the name that it was made with, and a base must be with its version.
    if (member.volser.as_str(), &member.path) != (name.volser.as_str(), &name.path) {
        return None;
    }
    let is_usable = |base: &Base| {
        let copy = media::base(archive, base.into()).ok()?;
        let container = suitable(&copy)?;
        media::verify(archive, &container, copy.locator).ok()
    };
    Some(Known::of(&member, previous.stream, |base| is_usable(base).is_some()))
}
