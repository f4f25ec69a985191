//! The commands about tapes, clouds and keys, and those that move copies between media.

use super::{Result, listing, needs, selection, work};
use crate::diagnostic::Diagnostic;
use crate::names::Volser;
use crate::operands::Operand;
use crate::request::{
    BackupUse, CopyTapes, Device, Level, Move, MoveSource, MoveTarget, Recycle, RecycleMode,
    ReplaceTapes, Replacement, Request, Selection, TapeListing, TapeTrait, Tapes, Work,
};
use crate::value::volser_range;

pub(super) fn device(operand: &Operand) -> Option<Device> {
    [("DASD", Device::Dasd), ("TAPE", Device::Tape)]
        .into_iter()
        .find(|(name, _)| operand.is(name))
        .map(|(_, d)| d)
}

/// Whether the level in a MIGRATE is where copies come from, and not where they go.
pub(super) fn moves_a_level(command: &Operand) -> bool {
    let given = |name| command.peek(name).is_some();
    let named = !command.values.is_empty() || given("DATASETNAME");
    (given("MIGRATIONLEVEL1") && !named)
        || (given("CLOUD") && (given("MIGRATIONLEVEL1") || given("MIGRATIONLEVEL2")))
}

fn plain_move(from: MoveSource, to: Option<MoveTarget>) -> Move {
    let selection = Selection::default();
    Move {
        from,
        to,
        selection,
        age_days: None,
        percent_valid: None,
        keep_newest: false,
        display: false,
        megabytes_per_second: None,
    }
}

pub(super) fn move_level(command: &Operand) -> Result<Work> {
    let level = work::level(command).ok_or_else(|| needs(command, "a level"))?;
    let from_ml2 = level == Level::Ml2;
    Ok(Work::Move(Move {
        selection: selection(command),
        age_days: command.value("DAYS"),
        percent_valid: if from_ml2 { command.value("PERCENTVALID") } else { None },
        display: command.which(&[("DISPLAY", true), ("EXECUTE", false)]).unwrap_or(from_ml2),
        megabytes_per_second: command.value("RATE"),
        ..plain_move(MoveSource::Level(level), command.value("CLOUD").map(MoveTarget::Cloud))
    }))
}

pub(super) fn free_volume(command: &Operand) -> Result<Work> {
    let from = (command.value("MIGRATIONVOLUME").map(MoveSource::MigrationVolume))
        .or_else(|| command.value("BACKUPVOLUME").map(MoveSource::BackupVolume))
        .or_else(|| command.value("CLOUD").map(|name| MoveSource::Level(Level::Cloud(name))))
        .ok_or_else(|| needs(command, "MIGRATIONVOLUME, BACKUPVOLUME or CLOUD"))?;
    let (migration, backup) = (
        !matches!(from, MoveSource::BackupVolume(_)),
        !matches!(from, MoveSource::MigrationVolume(_)),
    );
    // A level that does not suit the volume is left unread, and so is refused.
    let to = command.get("TARGETLEVEL").and_then(|to| {
        let suited = |suits: bool, name| if suits { to.get(name) } else { None };
        (to.value("CLOUD").map(MoveTarget::Cloud))
            .or_else(|| suited(migration, "MIGRATIONLEVEL1").map(|_| MoveTarget::Ml1))
            .or_else(|| {
                suited(migration, "MIGRATIONLEVEL2").map(|ml2| MoveTarget::Ml2(device(ml2)))
            })
            .or_else(|| suited(backup, "SPILL").map(|spill| MoveTarget::Spill(device(spill))))
    });
    let keep_newest = backup && command.has("RETAINNEWESTVERSION");
    Ok(Work::Move(Move { age_days: command.value("AGE"), keep_newest, ..plain_move(from, to) }))
}

fn tapes(command: &Operand, named: &str) -> Result<Tapes> {
    let kinds = [
        ("ALL", Tapes::All),
        ("MIGRATIONLEVEL2", Tapes::Ml2),
        ("MIGRATION", Tapes::Ml2),
        ("BACKUP", Tapes::Backup(BackupUse::All)),
    ];
    (kinds.into_iter().find(|(name, _)| command.has(name)).map(|(_, tapes)| tapes))
        .or_else(|| listing::backup_use(command).map(Tapes::Backup))
        .or_else(|| command.get(named).map(|volumes| Tapes::Named(volumes.all())))
        .ok_or_else(|| needs(command, &format!("ALL, a kind of tape, or {named}")))
}

pub(super) fn recycle(command: &Operand) -> Result<Work> {
    let modes = [
        ("EXECUTE", RecycleMode::Execute),
        ("VERIFY", RecycleMode::Verify),
        ("DISPLAY", RecycleMode::Display),
    ];
    let mode = command.which(&modes).unwrap_or(RecycleMode::Display);
    let plain = Recycle {
        output: super::output(command)?,
        ..Recycle::new(tapes(command, "VOLUME")?, mode)
    };
    if matches!(plain.tapes, Tapes::Named(_)) {
        return Ok(Work::Recycle(plain));
    }
    let ranges = |name| {
        let given = command
            .get("SELECT")
            .and_then(|select| select.get(name))
            .map(|list| list.list::<String>("RANGE"));
        given.iter().flatten().filter_map(|range| volser_range(range)).collect()
    };
    Ok(Work::Recycle(Recycle {
        percent_valid: command.value("PERCENTVALID"),
        limit: command.value("LIMIT"),
        ignore_first: command.get("CHECKFIRST").is_some_and(|check| check.is("NO")),
        include: ranges("INCLUDE"),
        exclude: ranges("EXCLUDE"),
        ..plain
    }))
}

/// The tapes of TAPECOPY or TAPEREPL, and their alternates if those are given.
fn pairs(command: &Operand) -> Result<(Tapes, Vec<Volser>)> {
    let (tapes, alternates) =
        (tapes(command, "ORIGINALVOLUMES")?, command.list("ALTERNATEVOLUMES"));
    if !alternates.is_empty()
        && !matches!(&tapes, Tapes::Named(originals) if originals.len() == alternates.len())
    {
        return Err(Diagnostic::error(
            command.at,
            "ALTERNATEVOLUMES needs as many ORIGINALVOLUMES",
        ));
    }
    Ok((tapes, alternates))
}

pub(super) fn copy_tapes(command: &Operand) -> Result<Work> {
    pairs(command).map(|(tapes, alternates)| Work::CopyTapes(CopyTapes { tapes, alternates }))
}

pub(super) fn replace_tapes(command: &Operand) -> Result<Work> {
    let action = match command.get("ONLYDISASTERALTERNATES") {
        Some(only) if only.is("RESET") => Replacement::Unmark,
        Some(_) => Replacement::ReplaceMarked,
        None if command.has("DISASTERALTERNATEVOLUMES") => Replacement::Mark,
        None => Replacement::Replace,
    };
    pairs(command)
        .map(|(tapes, alternates)| Work::ReplaceTapes(ReplaceTapes { tapes, alternates, action }))
}

pub(super) fn replicate(command: &Operand) -> Result<Work> {
    let request = crate::request::Replicate {
        name: command.first(),
        display: command.has("DISPLAY"),
        prune: command.has("PRUNE"),
        relabel: command.has("RELABEL"),
    };
    if request.relabel && request.name.is_none() {
        return Err(needs(command, "the name of a replica with RELABEL"));
    }
    Ok(Work::Replicate(request))
}

pub(super) fn key(command: &Operand) -> Result<Request> {
    if command.has("REENCRYPT") {
        let keys = command.value("ROTATE").zip(command.value("TO")).filter(|(from, to)| from != to);
        let (from, to) =
            keys.ok_or_else(|| needs(command, "ROTATE(old) and TO(another key) with REENCRYPT"))?;
        return Ok(Request::Work(Work::Reencrypt { from, to }));
    }
    let rotate = |from| Request::Work(Work::RotateKey { from, to: command.value("TO") });
    (command.value("CREATE").map(Request::CreateKey))
        .or_else(|| command.value("DELETE").map(Request::DeleteKey))
        .or_else(|| command.value("ROTATE").map(rotate))
        .ok_or_else(|| needs(command, "CREATE, ROTATE or DELETE"))
}

pub(super) fn tape_listing(command: &Operand, ttoc: &Operand) -> TapeListing {
    let named = ttoc.first().map(|volser| Tapes::Named(vec![volser]));
    let data_sets = command.pair("DATASETINFORMATION").unwrap_or(named.is_some());
    let Some(select) = command.get("SELECT") else {
        return TapeListing {
            tapes: named.unwrap_or(Tapes::All),
            data_sets,
            conditions: Vec::new(),
        };
    };
    let tapes = named.unwrap_or_else(|| {
        match select.which(&[("MIGRATIONLEVEL2", 0), ("BACKUP", 1), ("BOTH", 2)]) {
            Some(0) => Tapes::Ml2,
            Some(1) => Tapes::Backup(BackupUse::All),
            _ => Tapes::All,
        }
    });
    let in_library = if select.peek("LIB").is_some_and(|lib| lib.is("ALTERNATE")) {
        TapeTrait::AlternateInLibrary
    } else {
        TapeTrait::InLibrary
    };
    let traits = [
        ("EMPTY", "", TapeTrait::Empty),
        ("FULL", "NOTFULL", TapeTrait::Full),
        ("ASSOCIATED", "NOTASSOCIATED", TapeTrait::BeingWritten),
        ("ALTERNATEVOLUME", "NOALTERNATEVOLUME", TapeTrait::Duplexed),
        ("FAILEDRECYCLE", "", TapeTrait::FailedRecycle),
        ("FAILEDCREATE", "", TapeTrait::FailedCreate),
        ("ERRORALTERNATE", "", TapeTrait::FailedAlternate),
        ("EXCESSIVEVOLUMES", "", TapeTrait::Excessive),
        ("RECALLTAKEAWAY", "", TapeTrait::TakenFromWriter),
        ("RECYCLETAKEAWAY", "", TapeTrait::TakenFromRecycle),
        ("DISASTERALTERNATEVOLUMES", "", TapeTrait::DisasterAlternate),
        (
            "CONNECTED",
            "NOTCONNECTED",
            TapeTrait::Connected(select.peek("CONNECTED").and_then(Operand::first)),
        ),
        ("LIB", "NOLIB", in_library),
    ];
    let condition = |(yes, no, which)| Some((which, select.which(&[(yes, true), (no, false)])?));
    TapeListing { tapes, data_sets, conditions: traits.into_iter().filter_map(condition).collect() }
}
