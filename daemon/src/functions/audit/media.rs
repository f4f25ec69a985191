//! Compares the media with the records of their containers, and reads them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use arcd_parmlib::messages;
use arcd_parmlib::recovery::Audit;
use arcd_storage::Id;
use arcd_storage::container::{self, Purpose};
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Prefer, Urgency};

use super::{Auditor, Fault};
use crate::archive::images::{self, pool_trees};
use crate::archive::ledger::{
    AuditCursor, BackupSet, Container, Image, ImageKind, ImagePart, Migration, View,
};
use crate::archive::media::{self, ttoc};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::report::Row;
use crate::functions::imaging::tree;
use crate::functions::moves;
use crate::functions::salvage::{self, Medium, Unrecorded, UnrecordedSearch};
use crate::primary::scope::Scope;
use crate::queue::hsm::Hsm;

impl Auditor<'_> {
    fn is_audited(&self, purpose: Purpose) -> bool {
        let Audit { migration, backup, images, .. } = *self.request;
        match purpose {
            Purpose::Migration => migration,
            Purpose::Backup => backup,
            Purpose::Keys => migration || backup,
            Purpose::Image | Purpose::Manifest => images,
        }
    }

    /// Looks for this site's containers that have no record.
    pub(super) fn strays(&self, media: &[&str]) -> Result<()> {
        let (hsm, is_meant) =
            (self.task.hsm, |name: &str| media.is_empty() || media.contains(&name));
        let (mut strays, faults) =
            UnrecordedSearch::find(hsm, &|medium, name| medium == Medium::Tape || is_meant(name));
        faults.iter().for_each(|fault| {
            self.report(
                if fault.cause == Cause::Damaged { Fault::Unrecorded } else { Fault::Offline },
                b"MEDIA",
                &fault.text,
                None,
            );
        });
        // A tape is recorded whole or not at all, since it is recycled by its records.
        let is_own = |stray: &Unrecorded| {
            !media::is_foreign_at(hsm, stray.header.site, &stray.placement)
                && (is_meant(&strays.place_of(stray))
                    && (self.is_audited(stray.header.purpose)
                        || matches!(stray.placement, Placement::Tape { .. })))
        };
        strays.all = strays.all.iter().filter(|stray| is_own(stray)).cloned().collect();
        for image in strays.images(hsm).into_iter().flatten().filter(|_| self.fixes()) {
            self.mendable(
                Fault::Unrecorded,
                image.id.to_string().as_bytes(),
                &format!("{} has no record", images::dated(hsm, &image)),
                || Ok(match strays.adopt_image(hsm, &image)? {
                    0 => "it is recorded".into(),
                    missing => format!("it is recorded without {missing} of its parts; once all its media are here, `arcd rebuild --from-media` makes it whole"),
                }),
            );
        }
        for twin in &strays.twins {
            let text =
                format!("a replica of it lies on {}, and has no record", strays.place_of(twin));
            self.mendable(
                Fault::Unrecorded,
                format!("{}.arc", twin.header.container).as_bytes(),
                &text,
                || strays.adopt_twin(hsm, twin).map(|()| "it is recorded".into()),
            );
        }
        let (keys, others): (Vec<_>, Vec<_>) =
            strays.all.iter().rev().partition(|stray| stray.header.purpose == Purpose::Keys);
        for stray in others.into_iter().chain(keys) {
            self.task.check()?;
            let (subject, text) = (
                format!("{}.arc", stray.header.container),
                format!("it lies on {}, and has no record", strays.place_of(stray)),
            );
            self.mendable(Fault::Unrecorded, subject.as_bytes(), &text, || {
                match stray.header.purpose {
                    Purpose::Keys => strays
                        .adopt_keys(hsm, stray)
                        .map(|()| "it is recorded, if it is needed".into()),
                    _ => take_in(hsm, &strays.pin(hsm, stray)?),
                }
            });
        }
        let trees = hsm
            .volumes()
            .paths
            .keys()
            .filter(|volser| self.request.images && is_meant(volser.as_str()))
            .flat_map(|volser| tree::discover(hsm, volser))
            .collect::<Vec<_>>();
        for image in trees {
            if hsm.ledger.get::<Image>(&image.id.0)?.is_none()
                && pool_trees::directory(hsm, &image)?.exists()
            {
                self.mendable(
                    Fault::Unrecorded,
                    image.id.to_string().as_bytes(),
                    &format!("{image} has no record"),
                    || {
                        hsm.ledger
                            .update(|tx| Ok(tx.put_image(&image)))
                            .map(|()| "it is recorded".into())
                    },
                );
            }
        }
        Ok(())
    }

    /// Checks the containers on `media`, or on all; with `scopes`, those that hold copies of them.
    /// Returns whether it has resumed, and so has left some out.
    pub(super) fn media(
        &self,
        media: &[&str],
        scopes: Option<&[Scope]>,
        resumes: bool,
    ) -> Result<bool> {
        let (hsm, mut offline) = (self.task.hsm, BTreeSet::new());
        let holding = scopes.map(|scopes| self.containers_of(scopes)).transpose()?;
        let is_meant = |image: &Image| {
            self.request.images
                && self.request.group.as_ref().is_none_or(|name| {
                    image.is_of_pool(name)
                        || (image.kind == ImageKind::Aggregate && image.subject == *name)
                })
                && scopes.is_none_or(|scopes| {
                    scopes.iter().any(|scope| scope.name.volser.as_str() == image.subject)
                })
        };
        let images: BTreeMap<_, _> =
            hsm.ledger.images(is_meant)?.into_iter().map(|image| (image.id, image)).collect();
        if let Some(name) = self.request.group.as_ref().filter(|_| images.is_empty()) {
            return Err(Cause::NoCopy.because(format!("{name} has no version to audit")));
        }
        let ids = moves::containers(hsm, |container| {
            let is_wanted = match container.header.part.filter(|_| container.unread.is_none()) {
                Some(part) => images.contains_key(&part.image),
                None => holding.as_ref().is_none_or(|ids| ids.contains(&container.id())),
            };
            Ok(is_wanted
                && self.is_audited(container.header.purpose)
                && (media.is_empty()
                    || media::place_of(hsm, container)
                        .1
                        .iter()
                        .any(|place| media.contains(&place.as_str()))))
        })?;
        let has_skipped = self.containers_from_cursor(&ids, resumes, &mut |container| {
            self.container(container, &mut offline)
        })?;
        for image in images
            .values()
            .filter(|image| media.is_empty() || media.contains(&image.class.as_str()))
        {
            let fault = match image.kind {
                ImageKind::Tree => tree::check(hsm, image).err().map(|failure| failure.text),
                _ => (hsm.ledger.scan::<ImagePart>(&image.id.0).count() as u64
                    <= image.tally.parts)
                    .then(|| "some of its parts have no record".into()),
            };
            if let Some(fault) = fault.filter(|_| {
                hsm.ledger
                    .get::<Image>(&image.id.0)
                    .is_ok_and(|now| now.is_some_and(|now| now.unfinished.is_none()))
            }) {
                self.report(
                    Fault::Damaged,
                    image.id.to_string().as_bytes(),
                    &format!("{}: {fault}", images::dated(hsm, image)),
                    None,
                );
            }
        }
        Ok(has_skipped)
    }

    /// Checks containers in order, and notes now and then how far it has come.
    fn containers_from_cursor(
        &self,
        ids: &[Id],
        resumes: bool,
        check: &mut dyn FnMut(&Container) -> Result<()>,
    ) -> Result<bool> {
        const NOTING_INTERVAL: std::time::Duration = std::time::Duration::from_secs(5);
        let Audit { migration, backup, images, frames, volumes, group, selection, .. } =
            self.request;
        let key = serde_json::json!([
            migration,
            backup,
            images,
            frames,
            volumes,
            group,
            selection.targets
        ])
        .to_string();
        let (ledger, key) = (&self.task.hsm.ledger, blake3::hash(key.as_bytes()));
        let cursor = ledger.get::<AuditCursor>(key.as_bytes())?.filter(|_| resumes);
        let done = cursor
            .as_ref()
            .and_then(|cursor| ids.iter().position(|id| *id == cursor.last))
            .map_or(0, |last| last + 1);
        let earlier = cursor.filter(|_| done > 0).map_or(0, |cursor| cursor.findings);
        if earlier > 0 {
            self.task.report().warning(
                messages::ADVICE,
                format!("the interrupted audit had {earlier} finding(s), which are in the log"),
            );
        }
        if resumes {
            self.task.report().info(
                messages::AUDIT_STARTING,
                format!("AUDIT RESUMES AFTER {done} OF {} CONTAINER(S)", ids.len()),
            );
        }
        let mut noted = std::time::Instant::now();
        for id in &ids[done..] {
            self.task.check()?;
            ledger.get::<Container>(&id.0)?.as_ref().map_or(Ok(()), &mut *check)?;
            if self.task.must_stop() || noted.elapsed() > NOTING_INTERVAL {
                let cursor = AuditCursor {
                    last: *id,
                    findings: earlier + self.errors.get() + self.warnings.get(),
                };
                ledger.commit(|tx| Ok(tx.put(key.as_bytes(), &cursor)))?;
                noted = std::time::Instant::now();
            }
        }
        if ledger.get::<AuditCursor>(key.as_bytes())?.is_some() {
            ledger.update(|tx| Ok(tx.remove::<AuditCursor>(key.as_bytes())))?;
        }
        Ok(done > 0)
    }

    fn containers_of(&self, scopes: &[Scope]) -> Result<HashSet<Id>> {
        let (ledger, mut ids) = (&self.task.hsm.ledger, HashSet::new());
        for scope in scopes {
            for row in ledger.scan::<Migration>(&scope.key_prefix()).named() {
                let (name, migration) = row?;
                ids.extend(scope.covers(&name).then_some(migration.copy.container));
            }
            for row in ledger.scan::<BackupSet>(&scope.key_prefix()).named() {
                let (name, set) = row?;
                if scope.covers(&name) {
                    for copy in set.copies(&ledger.all_versions(&name, &set)?) {
                        let holders =
                            copy.holder_ids().filter_map(|id| media::base(self.task.hsm, id).ok());
                        ids.extend(holders.map(|holder| holder.container).chain([copy.container]));
                    }
                }
            }
        }
        Ok(ids)
    }

    /// `offline` has what has been said of media and keys that are out of reach.
    fn container(&self, container: &Container, offline: &mut BTreeSet<String>) -> Result<()> {
        let (hsm, subject) = (self.task.hsm, format!("{}.arc", container.id()));
        self.containers.update(|count| count + 1);
        let mut out_of_reach = |place: String, why: &Failure| {
            if offline.insert(why.text.clone()) {
                self.report(Fault::Offline, place.as_bytes(), &why.text, None);
            }
        };
        if let Some((why, key)) =
            hsm.media.key_of(container).err().zip(container.header.key.as_ref())
        {
            out_of_reach(key.label.clone(), &why);
        }
        let checked = media::probe(hsm, container).and_then(|()| {
            if self.request.frames && media::cold::cloud_at(hsm, &container.placement).is_none() {
                self.read(container)
            } else {
                Ok(())
            }
        });
        let place = || media::place_of(hsm, container).1.join(",");
        match checked {
            Err(_) if hsm.ledger.get::<Container>(&container.id().0)?.is_none() => {}
            // A tape that has gone may be mended from its alternate.
            Err(why)
                if why.cause == Cause::Offline
                    && !matches!(container.placement, Placement::Tape { .. }) =>
            {
                out_of_reach(place(), &why);
            }
            Err(why) => self.damaged(container, &why)?,
            Ok(()) if container.unread.is_some() => {
                let cure = match container.header.part {
                    Some(part) if hsm.ledger.get::<Image>(&part.image.0)?.is_some() => {
                        "`arcd rebuild --from-media` adds it to its dump or aggregate".into()
                    }
                    _ => format!("FIXCDS O {} DELETE gives it up", container.id()),
                };
                let text = format!(
                    "it lies on {}, and not all that it holds is recorded; {cure}",
                    place()
                );
                self.mendable(Fault::Unrecorded, subject.as_bytes(), &text, || {
                    take_in(hsm, container)
                });
            }
            Ok(()) if self.request.verbose => drop(
                self.task.report().row(
                    Row::new("container")
                        .line(format!("{subject} ON {} IS IN ORDER", place()))
                        .field("container", subject),
                ),
            ),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Reads all of a container from each cartridge that has it, or from its disk or cloud.
    fn read(&self, container: &Container) -> Result<()> {
        let hsm = self.task.hsm;
        let (contents, mut source) = media::inspect(hsm, container)?;
        contents.tear.map_or_else(|| container::verify(&mut *source, &contents.members), Err)?;
        self.task.report().moved(container.length);
        if let Some(note) = source.take_notes().pop() {
            return Err(Cause::Damaged.because(note));
        }
        drop(source);
        let segments = ttoc::segments(container);
        for tape in segments
            .iter()
            .filter_map(|segment| hsm.media.library.tape(segment.tape))
            .filter(|tape| tape.alternate.is_some())
        {
            let mut source = hsm.media.library.open_container(
                segments,
                Urgency::Recycle,
                Prefer::OnlyAlternate(tape.id),
            )?;
            container::verify(&mut *source, &contents.members)?;
        }
        Ok(())
    }
}

fn take_in(hsm: &Hsm, container: &Container) -> Result<String> {
    salvage::take_in(hsm, container)
        .map(|count| format!("{count} copies that had no record are recorded"))
}
