//! FIXCDS: shows and changes the fields of a record by their names.

use arcd_parmlib::dataset::Layout;
use arcd_parmlib::messages::{self, RECORD_FIXED};
use arcd_parmlib::names::Target;
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::recovery::Repair;
use arcd_parmlib::request::Selection;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::Purpose;
use arcd_storage::tape::{Mark, Urgency};
use jiff::Timestamp;
use jiff::civil::Date;

use super::Call;
use crate::archive::catalog::records;
use crate::archive::ledger::{
    BackupSet, Container, DataSetRecord, Image, ImageKind, State, StoredCopy, Version, View,
};
use crate::archive::media::{self, ttoc};
use crate::archive::targets;
use crate::background::Daemon;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Day;
use crate::foundation::report::{Row, yes_no};
use crate::functions;

/// A value that can be shown and set as text. `*` stands for none.
trait Field {
    fn show(&self) -> String;
    fn set(&mut self, text: &str) -> Option<()>;
}

macro_rules! plain_fields {
    ($($kind:ty),*) => { $(impl Field for $kind {
        fn show(&self) -> String { self.to_string() }
        fn set(&mut self, text: &str) -> Option<()> { text.parse().ok().map(|value| *self = value) }
    })* };
}
plain_fields!(u32, String);

impl Field for bool {
    fn show(&self) -> String {
        yes_no(*self).into()
    }
    fn set(&mut self, text: &str) -> Option<()> {
        [true, false].into_iter().find(|flag| yes_no(*flag) == text).map(|flag| *self = flag)
    }
}

impl Field for State {
    fn show(&self) -> String {
        format!("{self:?}").to_uppercase()
    }
    fn set(&mut self, text: &str) -> Option<()> {
        [Self::Migrated, Self::Recalled]
            .into_iter()
            .find(|state| state.show() == text)
            .map(|state| *self = state)
    }
}

impl Field for Day {
    fn show(&self) -> String {
        self.to_string()
    }
    fn set(&mut self, text: &str) -> Option<()> {
        let day = if text == "NEVER" {
            Self::NEVER
        } else {
            text.replace('/', "-").parse::<Date>().ok()?.into()
        };
        Some(*self = day)
    }
}

impl Field for Moment {
    fn show(&self) -> String {
        Timestamp::from_second(self.seconds()).unwrap_or_default().to_string()
    }
    fn set(&mut self, text: &str) -> Option<()> {
        let moment: Timestamp =
            text.parse().or_else(|_| format!("{}T00:00Z", text.replace('/', "-")).parse()).ok()?;
        Some(*self = Self::from_unix(moment.as_second(), 0))
    }
}

impl<T: Field + Default> Field for Option<T> {
    fn show(&self) -> String {
        self.as_ref().map_or_else(|| "*".into(), T::show)
    }
    fn set(&mut self, text: &str) -> Option<()> {
        if text == "*" { Some(*self = None) } else { self.get_or_insert_default().set(text) }
    }
}

enum Slot<'r> {
    /// It follows from the data, or other records depend on it.
    Fixed(String),
    Open(&'r mut dyn Field),
}

type Slots<'r> = Vec<(&'static str, Slot<'r>)>;

fn fixed<'r>(value: &impl ToString) -> Slot<'r> {
    Slot::Fixed(value.to_string())
}

impl Slot<'_> {
    fn show(&self) -> String {
        match self {
            Self::Fixed(text) => text.clone(),
            Self::Open(field) => field.show(),
        }
    }
}

/// Collects the records that a FIXCDS has seen, to be shown once its changes are durable.
struct Editor<'a> {
    daemon: &'a Daemon,
    request: &'a Repair,
    rows: Vec<Row>,
    changes: Vec<String>,
}

pub fn answer(call: Call<'_>, request: &Repair) -> Result<()> {
    let (daemon, kind) = (&**call.daemon, request.kind.as_str());
    let mut editor = Editor { daemon, request, rows: Vec::new(), changes: Vec::new() };
    match kind {
        "D" | "C" => editor.copy(if kind == "D" { Purpose::Migration } else { Purpose::Backup }),
        "G" => editor.image(),
        "O" => editor.container(),
        "B" | "K" | "T" if request.delete => Err(Cause::Unsupported
            .because("DELETE is for the types D, C, G and O; use BDELETE, SCRATCH or DELVOL")),
        "B" => editor.backups(),
        "K" => editor.cataloged(),
        "T" => editor.tape(),
        _ => {
            Err(Cause::Unsupported
                .because(format!("there is no record type {kind}; see HELP FIXCDS")))
        }
    }?;
    functions::snapshots::upkeep::settle_soon(daemon);
    daemon.ledger.sync()?;
    functions::remove_unreferenced(daemon);
    call.report.rows(editor.rows);
    let key = quoted(request.key.as_bytes());
    editor.changes.iter().for_each(|change| {
        tracing::warn!(user = call.caller.login, "{RECORD_FIXED} FIXCDS {kind} {key}: {change}");
    });
    let action = if request.delete {
        "DELETE"
    } else if request.patch.is_empty() {
        "DISPLAY"
    } else {
        "PATCH"
    };
    Ok(call.report.info(
        messages::RECORD_FIXED,
        format!("TYPE {kind}, KEY {key}, FIXCDS {action} SUCCESSFUL"),
    ))
}

fn none() -> Failure {
    Cause::NotFound.because("there is no such record")
}

fn copy_slots<'r>(label: &[u8], copy: &StoredCopy) -> Slots<'r> {
    vec![
        ("NAME", fixed(&quoted(label))),
        ("COPY", fixed(&copy.id())),
        ("CONTAINER", fixed(&copy.container)),
        ("SIZE", fixed(&copy.size)),
        ("BLAKE3", fixed(&hex::encode(copy.digest.0))),
        ("COPIED", fixed(&copy.copied.show())),
    ]
}

impl Editor<'_> {
    /// Checks VERIFY, applies PATCH, and notes the fields as they then are.
    fn edit(&mut self, mut slots: Slots<'_>) -> Result<()> {
        let names = slots.iter().map(|(name, _)| *name).collect::<Vec<_>>();
        let position = |name: &str| {
            names.iter().position(|own| own.eq_ignore_ascii_case(name)).ok_or_else(|| {
                Cause::NotFound
                    .because(format!("it has no field {name}; it has {}", names.join(", ")))
            })
        };
        for (name, value) in &self.request.verify {
            let own = slots[position(name)?].1.show();
            if !own.eq_ignore_ascii_case(value) {
                return Err(Cause::Changed
                    .because(format!("{name} is {own}, and not {value}; nothing is changed")));
            }
        }
        for (name, value) in &self.request.patch {
            let Slot::Open(field) = &mut slots[position(name)?].1 else {
                return Err(Cause::NotEligible.because(format!("{name} cannot be changed")));
            };
            let before = field.show();
            field.set(&value.to_uppercase()).ok_or_else(|| {
                Cause::Unsupported
                    .because(format!("{value} is no value for {name}, which is now {before}"))
            })?;
            self.changes
                .push(printable(format!("{name} was {before} and is {}", field.show()).as_bytes()));
        }
        self.changes.extend(self.request.delete.then(|| "it is deleted".into()));
        let add = |row: Row, (name, slot): &(&str, Slot<'_>)| {
            row.line(format!("{name}={}", printable(slot.show().as_bytes())))
                .field(&name.to_lowercase(), slot.show())
        };
        Ok(self.rows.push(slots.iter().fold(Row::new("record"), add)))
    }

    fn name(&self) -> Result<Name> {
        let selection = Selection::of(
            self.request
                .name
                .clone()
                .filter(|name| !matches!(name, Target::Mask(_)))
                .ok_or_else(none)?,
        );
        let scope = targets::resolve(self.daemon, &selection).next().ok_or_else(none)?;
        scope.map(|scope| scope.name).map_err(|(_, failure)| failure)
    }

    fn id(&self) -> Result<Id> {
        self.request.key.to_lowercase().trim_end_matches(".arc").parse().map_err(|_| none())
    }

    /// A copy by its id, or the newest of a name.
    fn copy(&mut self, purpose: Purpose) -> Result<()> {
        let (daemon, request) = (self.daemon, self.request);
        let newest = |name: &Name| {
            Ok::<_, Failure>(if purpose == Purpose::Migration {
                daemon.ledger.migrations(name)?.pop().map(|m| m.copy)
            } else {
                daemon.ledger.backup_set(name)?.newest.map(|v| v.copy)
            })
        };
        let id = request
            .key
            .to_lowercase()
            .parse()
            .or_else(|()| newest(&self.name()?)?.map(|copy| copy.id()).ok_or_else(none))?;
        let (name, copy) = daemon.ledger.copy_by_id(purpose, id)?.ok_or_else(none)?;
        let (label, _lock) = (daemon.label(&name), daemon.locks.acquire(&name, || {}));
        if request.delete {
            // Damage to a base may lie where this copy does not need it.
            let is_whole = |fault| {
                if copy.bases.is_some() {
                    media::CopyReader::new(daemon, Urgency::Recycle).verify(&copy)
                } else {
                    Err(fault)
                }
            };
            match media::verify_whole(daemon, &copy).or_else(is_whole) {
                Err(lost) if matches!(lost.cause, Cause::Damaged | Cause::NotFound) => {}
                Err(other) => return Err(other),
                Ok(()) => {
                    return Err(Cause::NotEligible
                        .because("that copy can be read; DELETE and BDELETE remove such"));
                }
            }
        }
        daemon.ledger.update(|tx| {
            if purpose == Purpose::Backup {
                if request.delete {
                    crate::archive::destroy::snapshots::note_repair(daemon, tx, &name, id)?;
                }
                return tx.change_with_hidden(&name, |_, versions, hidden| {
                    let Version { copy, number, deleted, unserialized, retain_days, .. } = versions
                        .iter_mut()
                        .chain(&mut *hidden)
                        .find(|version| version.copy.id() == id)
                        .ok_or_else(none)?;
                    let own = [
                        ("VERSION", fixed(number)),
                        ("DELETED", Slot::Open(deleted)),
                        ("UNSERIALIZED", Slot::Open(unserialized)),
                        ("RETAINDAYS", Slot::Open(retain_days)),
                    ];
                    self.edit(copy_slots(&label, copy).into_iter().chain(own).collect())?;
                    for all in [versions, hidden] {
                        all.retain(|version| !request.delete || version.copy.id() != id);
                    }
                    Ok(())
                })?;
            }
            let old = tx.migration(&name, id)?.ok_or_else(none)?;
            let (mut new, mut unclaimed) = (old.clone(), old.unclaimed.is_some());
            let own = [
                ("STATE", Slot::Open(&mut new.state)),
                ("SINCE", Slot::Open(&mut new.since)),
                ("LASTUSED", Slot::Open(&mut new.last_used)),
                ("TIMESMIGRATED", Slot::Open(&mut new.times_migrated)),
                ("UNCLAIMED", Slot::Open(&mut unclaimed)),
            ];
            self.edit(copy_slots(&label, &new.copy).into_iter().chain(own).collect())?;
            new.unclaimed = unclaimed.then_some(true);
            if request.delete {
                tx.remove_migration(&name, &old)
            } else {
                tx.change_migration(&name, id, |record| *record = new)
            }
        })
    }

    fn backups(&mut self) -> Result<()> {
        let (daemon, name) = (self.daemon, self.name()?);
        daemon.ledger.update(|tx| {
            tx.get::<BackupSet>(&name.key())?.ok_or_else(none)?;
            tx.change_backups(&name, |set, versions| {
                let ids = versions
                    .iter()
                    .map(|version| version.copy.id().to_string())
                    .collect::<Vec<_>>()
                    .join(",");
                self.edit(vec![
                    ("NAME", fixed(&quoted(&daemon.label(&name)))),
                    ("COPIES", fixed(&ids)),
                    ("VERSIONS", Slot::Open(&mut set.keep)),
                    ("FREQUENCY", Slot::Open(&mut set.frequency_days)),
                    ("MGMTCLAS", Slot::Open(&mut set.class)),
                    ("MOUNTPOINT", Slot::Open(&mut set.mount_point)),
                ])
            })?
        })
    }

    fn cataloged(&mut self) -> Result<()> {
        let (daemon, name) = (self.daemon, self.name()?);
        records::refresh(daemon, std::slice::from_ref(&name))?;
        daemon.ledger.update(|tx| {
            let mut record: DataSetRecord = tx.get(&name.key())?.ok_or_else(none)?;
            let (layout, old_classes) =
                (record.layout(), record.classes.clone().unwrap_or_default());
            let old_layout = (layout.format.to_string(), layout.record_bytes, layout.block_bytes);
            let (mut layout, [mut data, mut storage, mut management]) = (
                old_layout.clone(),
                old_classes.clone().map(|class| Some(class).filter(|class| !class.is_empty())),
            );
            self.edit(vec![
                ("NAME", fixed(&quoted(&daemon.label(&name)))),
                ("CREATED", Slot::Open(&mut record.created)),
                ("USED", Slot::Open(&mut record.used)),
                ("EXPDT", Slot::Open(&mut record.expiry)),
                ("ROLLEDOFF", Slot::Open(&mut record.rolled_off)),
                ("DATACLAS", Slot::Open(&mut data)),
                ("STORCLAS", Slot::Open(&mut storage)),
                ("MGMTCLAS", Slot::Open(&mut management)),
                ("RECFM", Slot::Open(&mut layout.0)),
                ("LRECL", Slot::Open(&mut layout.1)),
                ("BLKSIZE", Slot::Open(&mut layout.2)),
            ])?;
            if layout != old_layout {
                let format = layout
                    .0
                    .parse()
                    .map_err(|_| Cause::Unsupported.because(format!("{} is no RECFM", layout.0)))?;
                Layout::new(
                    Some(format),
                    Some(layout.1).filter(|&bytes| bytes > 0),
                    Some(layout.2),
                )
                .map_err(|why| Cause::Unsupported.because(why))?;
                record.layout = Some(layout);
            }
            let classes = [data, storage, management].map(Option::unwrap_or_default);
            record.classes =
                Some(classes).filter(|classes| *classes != old_classes).or(record.classes);
            Ok(tx.put(&name.key(), &record))
        })
    }

    fn image(&mut self) -> Result<()> {
        let (daemon, id) = (self.daemon, self.id()?);
        let image = daemon.ledger.update(|tx| {
            let mut image = tx
                .get::<Image>(&id.0)?
                .filter(|image| image.unfinished.is_none())
                .ok_or_else(none)?;
            let head = [
                ("IMAGE", fixed(&image)),
                ("CREATED", fixed(&image.created.show())),
                ("PARTS", fixed(&image.tally.parts)),
                ("DATASETS", fixed(&image.tally.data_sets)),
            ];
            let expires = (image.kind == ImageKind::Dump)
                .then_some(("EXPIRES", Slot::Open(&mut image.expires)));
            self.edit(head.into_iter().chain(expires).collect())?;
            tx.put(&id.0, &image);
            Ok(image)
        })?;
        if self.request.delete {
            crate::archive::destroy::image(daemon, &image, true)
        } else {
            Ok(())
        }
    }

    fn container(&mut self) -> Result<()> {
        let (daemon, id) = (self.daemon, self.id()?);
        let container = daemon.ledger.get::<Container>(&id.0)?.ok_or_else(none)?;
        let ((medium, places), key) = (
            media::place_of(daemon, &container),
            container.header.key.as_ref().map(|key| key.label.clone()),
        );
        if self.request.delete && container.unread.is_none() {
            return Err(Cause::NotEligible.because("it goes by itself with the last of its copies"));
        }
        self.edit(vec![
            ("PURPOSE", fixed(&format!("{:?}", container.header.purpose).to_uppercase())),
            ("MEDIUM", fixed(&medium)),
            ("VOLUMES", fixed(&places.join(","))),
            ("LEVEL", fixed(&container.tier.name())),
            ("SIZE", fixed(&container.length)),
            ("REFERENCES", fixed(&container.references)),
            ("VALID", fixed(&container.valid)),
            ("KEYLABEL", fixed(&key.show())),
            ("UNREAD", fixed(&container.unread.is_some().show())),
        ])?;
        daemon
            .ledger
            .update(|tx| if self.request.delete { tx.set_unread(id, false) } else { Ok(()) })
    }

    fn tape(&mut self) -> Result<()> {
        let library = &self.daemon.media.library;
        let tape = library.find(&self.request.key.to_uppercase()).ok_or_else(none)?;
        let marks = [
            ("FAILEDCREATE", Mark::FailedCreate),
            ("FAILEDRECYCLE", Mark::FailedRecycle),
            ("FAILEDALTERNATE", Mark::FailedAlternate),
        ];
        let mut flags = marks.map(|(_, mark)| tape.has(mark));
        let head = [
            ("USAGE", fixed(&ttoc::usage_name(tape.usage))),
            ("UNIT", fixed(&tape.unit)),
            ("ALTERNATE", fixed(&tape.alternate.show())),
            ("WRITTEN", fixed(&tape.end.data_bytes())),
            ("FULL", fixed(&tape.has(Mark::Full).show())),
        ];
        self.edit(
            head.into_iter()
                .chain(
                    marks.iter().zip(&mut flags).map(|((name, _), flag)| (*name, Slot::Open(flag))),
                )
                .collect(),
        )?;
        Ok(marks
            .iter()
            .zip(flags)
            .try_for_each(|((_, mark), flag)| library.mark(tape.id, *mark, flag))?)
    }
}
