//! The commands of dumps, aggregates, copy pools, audit and repair.

use super::{Result, needs, output, selection, work};
use crate::names::{ClassName, Target};
use crate::operands::Operand;
use crate::recovery::{
    Audit, BackupAggregate, BackupPool, Conflict, DeletePool, Dump, DumpChoice, DumpClass,
    DumpTapes, Generations, ImageListing, PoolAction, PoolCopies, PoolVersions, Protection,
    RecoverAggregate, RecoverPool, RecoverVolume, Reflinks, Repair, Retention, Stage,
};
use crate::request::{BackupTarget, Definition, Request, Selection};

fn yes(operand: &Operand, name: &str) -> Option<bool> {
    operand.get(name).map(|flag| flag.is("YES"))
}

fn retention(text: &str) -> Option<Retention> {
    if text == "NOLIMIT" {
        Some(Retention::NoLimit)
    } else {
        text.parse().ok().map(Retention::Days)
    }
}

pub(super) fn dump_class(class: &Operand) -> Result<Definition> {
    if class.get("ENCRYPTION").is_some_and(|encryption| {
        encryption.use_all();
        encryption.children.iter().any(|own| own.name() != "NONE")
    }) {
        return Err(needs(
            class,
            "ENCRYPT(NONE): dumps are encrypted as all copies are, by [keys] in arcd.toml",
        ));
    }
    Ok(Definition::DumpClass(
        class.first().ok_or_else(|| needs(class, "a name"))?,
        DumpClass {
            auto_reuse: class.pair("AUTOREUSE"),
            data_set_restore: class.pair("DATASETRESTORE"),
            day: class.value("DAY"),
            frequency_days: class.value("FREQUENCY"),
            retention: class.value::<String>("RETENTIONPERIOD").as_deref().and_then(retention),
            disabled: class.has("DISABLE"),
            disposition: class.value("DISPOSITION"),
            stack: class.value("STACK"),
            unit: class.value("UNIT"),
            zcompress: yes(class, "ZCOMPRESS"),
            target: work::medium(class),
        },
    ))
}

pub(super) fn dump(command: &Operand, dump: &Operand, given: Dump) -> Result<Protection> {
    let (names, days, stacks): (Vec<ClassName>, Vec<String>, Vec<String>) =
        (dump.list("DUMPCLASS"), dump.list("RETENTIONPERIOD"), dump.list("STACK"));
    if names.len() > 5 || days.len().max(stacks.len()) > names.len() {
        return Err(needs(
            command,
            "at most 5 DUMPCLASS names, and one for each RETENTIONPERIOD and STACK",
        ));
    }
    let class = |(index, name)| {
        let (retention, stack) = (
            days.get(index).and_then(|days: &String| retention(days)),
            stacks.get(index).and_then(|stack: &String| stack.parse().ok()),
        );
        (name, DumpClass { retention, stack, ..DumpClass::default() })
    };
    Ok(Protection::Dump(Dump {
        classes: names.into_iter().enumerate().map(class).collect(),
        ..given
    }))
}

pub(super) fn control_backup(control: &Operand) -> Protection {
    Protection::BackupControl(control.get("BACKUPDEVICECATEGORY").and_then(work::medium))
}

pub(super) fn dump_choice(dump: &Operand) -> DumpChoice {
    DumpChoice {
        class: dump.value("DUMPCLASS"),
        tape: dump.value("DUMPVOLUME"),
        generation: dump.value("DUMPGENERATION"),
        source: dump.value("SOURCEVOLUME"),
    }
}

pub(super) fn recover_volume(command: &Operand) -> Result<Protection> {
    let dump = command.get("FROMDUMP");
    if dump.is_some_and(|dump| dump.has("SOURCEVOLUME")) {
        return Err(needs(
            command,
            "TOVOLUME(source) TARGETVOLUME(target) in place of SOURCEVOLUME, to recover a whole volume onto another",
        ));
    }
    Ok(Protection::RecoverVolume(RecoverVolume {
        volume: command
            .value("TOVOLUME")
            .ok_or_else(|| needs(command, "TOVOLUME, to recover a whole volume"))?,
        target: command.value("TARGETVOLUME"),
        incremental: dump.is_none_or(|dump| dump.has("APPLYINCREMENTAL")),
        dump: dump.map(dump_choice),
        date: command.date("DATE"),
        replace: command.has("REPLACE"),
        verbose: command.has("TERMINAL"),
    }))
}

pub(super) fn backup_aggregate(command: &Operand) -> Result<Protection> {
    let only = command.get("PROCESSONLY");
    let tape = || command.has("TAPE").then_some(BackupTarget::Tape);
    Ok(Protection::BackupAggregate(BackupAggregate {
        name: command.first().ok_or_else(|| needs(command, "the name of an aggregate"))?,
        execute: command
            .which(&[("VERIFY", false), ("EXECUTE", true)])
            .ok_or_else(|| needs(command, "EXECUTE or VERIFY"))?,
        target: command.value("CLOUD").map(BackupTarget::Cloud).or_else(tape),
        unit: command.value("UNIT"),
        deletes: command.has("MOVE"),
        levels: ["LEVEL0", "MIGRATIONLEVEL1", "MIGRATIONLEVEL2"]
            .map(|level| only.is_none_or(|only| only.has(level))),
        output: command.get("FILTEROUTPUTDATASET").and_then(|output| output.targets().pop()),
    }))
}

pub(super) fn recover_aggregate(command: &Operand) -> Result<Protection> {
    // A control file is called NAME.C.C01Vnnnn.
    let control = command.value::<String>("DATASETNAME").unwrap_or_default();
    let (own, version) = control
        .split_once(".C.C")
        .map(|(name, rest)| (name.rsplit('.').next(), rest.split_once('V')))
        .unzip();
    let name = command.value("AGGREGATE").or_else(|| own??.parse().ok());
    let conflict = command.get("DATASETCONFLICT").and_then(|how| {
        (how.value("RENAMESOURCE").map(Conflict::RenameSource))
            .or_else(|| how.value("RENAMETARGET").map(Conflict::RenameTarget))
            .or_else(|| how.has("REPLACE").then_some(Conflict::Replace))
            .or_else(|| how.has("BYPASS").then_some(Conflict::Bypass))
    });
    let mut renames =
        pairs(command, "RECOVERNEWNAMELEVEL", "pairs of an old and a new first qualifier")?;
    renames.extend(command.value("RECOVERNEWNAMEALL").map(|new| (String::new(), new)));
    let stages =
        [("EXECUTE", Stage::Execute), ("VERIFY", Stage::Verify), ("PREPARE", Stage::Prepare)];
    Ok(Protection::RecoverAggregate(RecoverAggregate {
        name: name
            .ok_or_else(|| needs(command, "AGGREGATE(name), or DATASETNAME(name.C.C01Vnnnn)"))?,
        version: command.value("VERSION").or_else(|| version??.1.parse().ok()),
        date: command.date("DATE"),
        stage: command
            .which(&stages)
            .ok_or_else(|| needs(command, "EXECUTE, VERIFY or PREPARE"))?,
        tapes: command.list("VOLUMES"),
        cloud: command.value("CLOUD"),
        volume: command.value("TOVOLUME"),
        conflict,
        to_level2: command
            .get("MIGRATEDDATA")
            .map_or(Some(false), |level| (!level.is("SOURCELEVEL")).then(|| level.is("ML2"))),
        only: command.get("ONLYDATASET").and_then(|only| only.get("NAME")?.targets().pop()),
        renames,
        generations: command.get("TGTGDS").map(|how| Generations::of(|word| how.is(word))),
        shows_instructions: command.has("INSTRUCTION"),
    }))
}

fn pairs(command: &Operand, name: &str, what: &str) -> Result<Vec<(String, String)>> {
    match command.list::<String>(name).as_chunks() {
        (pairs, []) => Ok(pairs.iter().cloned().map(Into::into).collect()),
        _ => Err(needs(command, &format!("{what} in {name}"))),
    }
}

fn pool_versions(operand: &Operand) -> Option<PoolVersions> {
    (operand.value("GENERATION").map(PoolVersions::Generation))
        .or_else(|| {
            operand
                .get("VERSION")
                .or_else(|| operand.get("VERSIONS"))
                .map(|numbers| PoolVersions::Numbers(numbers.all()))
        })
        .or_else(|| operand.date("DATE").map(PoolVersions::Date))
        .or_else(|| operand.value("TOKEN").map(PoolVersions::Token))
        .or_else(|| operand.has("ALL").then_some(PoolVersions::All))
}

fn pool_copies(command: &Operand, disk: &str, dumps: &str) -> PoolCopies {
    let dumps = command.get(dumps);
    command.has("BOTH");
    PoolCopies {
        disk: dumps.is_none(),
        dumps: !command.has(disk),
        class: dumps.and_then(|dumps| dumps.value("DUMPCLASS")),
    }
}

pub(super) fn copy_pool(command: &Operand) -> Result<Protection> {
    let pool = command.value("COPYPOOL").or_else(|| command.value("FROMCOPYPOOL"));
    let named = || pool.clone().ok_or_else(|| needs(command, "COPYPOOL"));
    Ok(match command.name() {
        "FRBACKUP" => {
            let (only, dump) = (
                command.get("DUMPONLY"),
                command.peek("PREPARE").map_or_else(|| command.get("DUMP"), |_| None),
            );
            let action = match only {
                _ if command.has("PREPARE") => PoolAction::Prepare,
                Some(only) => PoolAction::Dump(
                    pool_versions(only)
                        .or_else(|| pool_versions(command))
                        .unwrap_or(PoolVersions::Generation(0)),
                ),
                None => PoolAction::Copy { token: command.value("TOKEN"), dump: dump.is_some() },
            };
            command.has("EXECUTE");
            if matches!(&action, PoolAction::Copy { token: Some(token), .. } if token.len() > 40) {
                return Err(needs(command, "a TOKEN of at most 40 bytes"));
            }
            let classes = only
                .or(dump)
                .map(|inner| [inner.list("DUMPCLASS"), command.list("DUMPCLASS")].concat());
            Protection::BackupPool(BackupPool {
                pool: named()?,
                action,
                classes: classes.unwrap_or_default(),
            })
        }
        "FRDELETE" => Protection::DeletePool(DeletePool {
            pool: named()?,
            versions: pool_versions(command)
                .ok_or_else(|| needs(command, "VERSIONS, TOKEN or ALL"))?,
            copies: pool_copies(command, "DASDONLY", "DUMPONLY"),
        }),
        _ => {
            let selection = Selection { volume: command.value("TOVOLUME"), ..selection(command) };
            if selection.targets.is_empty()
                && selection.volume.is_none()
                && command.peek("COPYPOOL").is_none()
            {
                return Err(needs(command, "COPYPOOL, TOVOLUME or DSNAME"));
            }
            let reflinks = |how: &Operand| {
                if how.is("NONE") {
                    Reflinks::None
                } else if how.is("REQUIRED") {
                    Reflinks::Required
                } else {
                    Reflinks::Preferred
                }
            };
            Protection::RecoverPool(RecoverPool {
                destination: if selection.targets.is_empty() {
                    crate::request::Destination::InPlace
                } else {
                    work::destination(command, "")
                },
                pool,
                selection,
                version: pool_versions(command).unwrap_or(PoolVersions::Generation(0)),
                copies: pool_copies(command, "FROMDASD", "FROMDUMP"),
                verify: yes(command, "VERIFY").unwrap_or(true),
                replace: command.has("REPLACE"),
                reflinks: command.get("FASTREPLICATION").map(reflinks),
            })
        }
    })
}

pub(super) fn audit(command: &Operand) -> Result<Audit> {
    let any = |names: &[&str]| {
        names
            .iter()
            .filter_map(|name| command.get(name))
            .inspect(|operand| operand.use_all())
            .count()
            > 0
    };
    let controls = |kind| {
        ["DATASETCONTROLS", "VOLUMECONTROLS"]
            .iter()
            .filter_map(|name| command.get(name))
            .any(|operand| operand.is(kind))
    };
    let mut targets = command.get("DATASETNAMES").map(Operand::targets).unwrap_or_default();
    for level in command.get("LEVELS").iter().flat_map(|levels| &levels.values) {
        targets.extend(match level {
            crate::value::Value::Target(path) => Some(path.clone()),
            prefix => crate::names::Mask::of_level(&prefix.to_string()).map(Target::Mask),
        });
    }
    let (frames, group) = (
        any(&["MEDIACONTROLS"]),
        command.get("ABARSCONTROLS").or_else(|| command.get("COPYPOOLCONTROLS")),
    );
    let whole = any(&["ALL"])
        || !targets.is_empty()
        || (command.peek("VOLUMES").is_some() && !any(&["DIRECTORYCONTROLS"]) && !frames);
    let media =
        frames || any(&["OFFLINECONTROLDATASET", "DIRECTORYCONTROLS"]) || controls("RECOVERABLE");
    let migration = any(&["MIGRATIONCONTROLDATASET"]) || controls("MIGRATION");
    let backup =
        any(&["BACKUPCONTROLDATASET", "BACKUPVOLUMES", "BACKUPTYPE"]) || controls("BACKUP");
    let audit = Audit {
        fix: command.pair("FIX").unwrap_or(false),
        verbose: command.get("REPORT").is_some_and(|report| report.is("ALL")),
        names: any(&["MASTERCATALOG"]) || migration || (whole && !backup),
        migration: migration || media || (whole && !backup),
        backup: backup || media || (whole && !migration),
        images: group.is_some() || ((whole || media) && targets.is_empty()),
        selection: Selection {
            targets,
            recurse: true,
            verbose: command.has("TERMINAL"),
            ..Selection::default()
        },
        frames,
        volumes: [command.list("VOLUMES"), command.list("BACKUPVOLUMES")].concat(),
        group: group.and_then(Operand::first),
        output: output(command)?,
    };
    if !(audit.names || audit.migration || audit.backup || audit.images) {
        return Err(needs(command, "what to audit, such as ALL or MEDIACONTROLS"));
    }
    Ok(audit)
}

pub(super) fn repair(command: &Operand) -> Result<Request> {
    let [kind, key] = &command.all::<String>()[..] else {
        return Err(needs(command, "a record type and a key"));
    };
    let fields = |name| pairs(command, name, "pairs of a field's name and a value");
    command.has("DISPLAY");
    let name = command.targets().pop().or_else(|| Target::parse(key.as_bytes(), None).ok());
    let repair = Repair {
        kind: kind.clone(),
        key: key.clone(),
        name,
        verify: fields("VERIFY")?,
        patch: fields("PATCH")?,
        delete: command.has("DELETE"),
    };
    Ok(Request::Repair(repair, output(command)?))
}

pub(super) fn listing(command: &Operand) -> Option<ImageListing> {
    if let Some(tape) = command.get("DUMPVOLUME") {
        let (select, contents) = (command.get("SELECT"), command.get("DUMPCONTENTS"));
        let either = |yes, no| select?.which(&[(yes, true), (no, false)]);
        return Some(ImageListing::Tapes(DumpTapes {
            tape: tape.first(),
            class: select.and_then(|select| select.value("DUMPCLASS")),
            empty: either("AVAILABLE", "UNAVAILABLE"),
            expired: either("EXPIRED", "UNEXPIRED"),
            in_library: either("LIB", "NOLIB"),
            unlimited: either("NORETENTIONLIMIT", "").is_some(),
            contents: contents.is_some(),
            source: contents.and_then(Operand::first),
        }));
    }
    if command.has("ALLDUMPS") {
        let volume = ["PRIMARYVOLUME", "MIGRATIONVOLUME"]
            .iter()
            .find_map(|name| command.get(name))
            .and_then(Operand::first);
        return Some(ImageListing::Dumps {
            volume,
            class: command.get("SELECT").and_then(|select| select.value("DUMPCLASS")),
        });
    }
    (command.get("DUMPCLASS").map(|class| ImageListing::Classes(class.first())))
        .or_else(|| {
            command.get("AGGREGATE").map(|name| ImageListing::Aggregates {
                name: name.first(),
                date: command.date("DATE"),
                version: command.value("VERSION"),
            })
        })
        .or_else(|| command.get("COPYPOOL").map(|pool| ImageListing::Pools(pool.first())))
        .or_else(|| command.value("COPYPOOLBACKUPSTORAGEGROUP").map(ImageListing::Targets))
}
