//! Turns an aggregate's migrated data sets into migration copies and markers. They never touch a primary volume.

use arcd_storage::Id;
use arcd_storage::tape::Urgency;

use crate::archive::ledger::{Intent, Migration, Notes, State, StoredCopy};
use crate::archive::media::CopyReader;
use crate::archive::mover::{Batch, Description, Loaded};
use crate::foundation::failure::Result;
use crate::functions::make_room;
use crate::functions::restore::{Origin, Restorer, Want};
use crate::queue::job::Task;

struct Remigrated(StoredCopy);

impl Loaded for Remigrated {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        Some(&mut self.0)
    }
}

/// Adds to `intents` one that discards the copies that get no marker, once it is settled.
pub fn remigrate<'a>(
    task: Task<'a>,
    intents: &mut Vec<Id>,
    batch: Batch<(Want<'a>, Notes)>,
    restorer: &mut Restorer<'a, '_>,
) -> Result<()> {
    let (hsm, mut copy_reader) = (task.hsm, CopyReader::new(task.hsm, Urgency::Recall));
    let shipment = batch.ship(hsm, make_room, |(want, notes), packer| {
        let (member, reader, locator) = copy_reader.fetch(&want.copy)?;
        packer.write(&member.entries, &mut reader.data(&member, &locator), task.report())?;
        let notes = Notes { tier: None, ..notes.clone() };
        packer
            .describe(Description {
                made: None,
                name: &want.name,
                version: 0,
                entries: &member.entries,
                guards: &member.guards,
                earlier_saving: None,
                notes,
            })
            .map(Remigrated)
    });
    let landing = hsm.media.landing.read();
    let (containers, outcomes) = shipment.land();
    let (intent, streams) = (Id::generate(), containers.iter().map(|own| own.header.stream));
    let claiming = Some(streams.collect());
    intents.push(intent);
    hsm.ledger.commit(|tx| {
        tx.put(&intent.0, &Intent { run: hsm.run, claiming, ..Intent::default() });
        containers.into_iter().for_each(|container| tx.add_container(container));
        for ((want, notes), Remigrated(copy)) in
            outcomes.iter().filter_map(|(item, copy)| Some((item, copy.as_ref().ok()?)))
        {
            let (since, times_migrated) = (
                hsm.now(),
                hsm.ledger.migrations(&want.name)?.last().map_or(0, |last| last.times_migrated) + 1,
            );
            // Placing its marker claims it.
            tx.add_migration(
                &want.name,
                &Migration {
                    copy: copy.clone(),
                    state: State::Migrated,
                    since,
                    last_used: notes.last_used.unwrap_or(since),
                    times_migrated,
                    unclaimed: Some(true),
                    renamed: None,
                    held_by: None,
                    expired: None,
                },
            )?;
        }
        Ok(())
    })?;
    drop(landing);
    for ((want, _), copy) in outcomes {
        match copy {
            Ok(Remigrated(copy)) => restorer.add(Want { copy, origin: Origin::Marker, ..want }),
            Err(failure) => task.fail(&want.name, &failure),
        }
    }
    Ok(())
}
