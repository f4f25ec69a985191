//! Makes snapshots, writes them to the media and reads them back, and expires them.

pub mod adopt;
pub mod expiry;
pub mod export;
pub mod publish;
pub mod stream;
pub mod taking;
pub mod upkeep;

use arcd_parmlib::quote::quoted;
use arcd_proto::v1;

use crate::archive::Archive;
use crate::archive::ledger::Snapshot;
use crate::archive::snapshots::keeping::Judged;
use crate::foundation::report::Row;
use crate::foundation::rights::Caller;
use crate::foundation::sizes::size_text;

/// A snapshot as a caller may know it. Its counts are only for those who may see all of it.
pub fn describe(archive: &Archive, caller: &Caller, snapshot: &Snapshot) -> v1::Snapshot {
    let census = snapshot.census;
    let counts = v1::SnapshotCounts {
        files: census.files,
        directories: census.directories,
        size_bytes: census.bytes,
        excluded: census.excluded,
        failed: census.failed,
        deleted: census.lost,
    };
    v1::Snapshot {
        id: snapshot.id.to_string(),
        time: snapshot.time.0,
        path: archive.path_of(&snapshot.root),
        volume: snapshot.root.volser.to_string(),
        tag: snapshot.tag.clone().unwrap_or_default(),
        owner: snapshot.owner,
        complete: snapshot.is_complete(),
        held: snapshot.is_held,
        counts: (caller.is_admin() || snapshot.owner == Some(caller.uid)).then_some(counts),
    }
}

/// Its row, with `more` at the end of its line.
pub fn row(archive: &Archive, snapshot: &v1::Snapshot, more: &str) -> Row {
    let (time, counts) =
        (archive.local(arcd_storage::clock::Moment(snapshot.time)), snapshot.counts);
    let mut line = format!(
        "{}  {}  {}",
        snapshot.id,
        time.strftime("%Y-%m-%d %H:%M:%S"),
        quoted(&snapshot.path)
    );
    let notes = [
        counts.map(|own| format!("{} file(s), {}", own.files, size_text(own.size_bytes))),
        Some(&snapshot.tag)
            .filter(|tag| !tag.is_empty())
            .map(|tag| format!("TAG={}", quoted(tag.as_bytes()))),
        snapshot.owner.map(|uid| format!("USER={}", Caller::new(uid, 0, Vec::new()).login)),
        (!snapshot.complete).then(|| "PARTIAL".into()),
        snapshot.held.then(|| "HELD".into()),
        Some(more.to_owned()).filter(|more| !more.is_empty()),
    ];
    line.extend(notes.iter().flatten().flat_map(|note| ["  ", note]));
    Row::new("snapshot")
        .field("id", snapshot.id.as_str())
        .field("time", time.timestamp().to_string())
        .field("path", &snapshot.path[..])
        .field("volume", snapshot.volume.as_str())
        .field("tag", Some(snapshot.tag.as_str()).filter(|tag| !tag.is_empty()))
        .field("owner", snapshot.owner)
        .field("complete", snapshot.complete)
        .field("held", snapshot.held)
        .field("files", counts.map(|own| own.files))
        .field("directories", counts.map(|own| own.directories))
        .field("size_bytes", counts.map(|own| own.size_bytes))
        .field("excluded", counts.map(|own| own.excluded))
        .field("failed", counts.map(|own| own.failed))
        .field("deleted", counts.map(|own| own.deleted))
        .line(line)
}

/// The row of a snapshot, with what keeps it.
pub fn judged_row(archive: &Archive, caller: &Caller, judged: &Judged) -> Row {
    let reasons = judged.reasons.iter().map(|reason| reason.name()).collect::<Vec<_>>().join(",");
    let verdict = if reasons.is_empty() { "REMOVE".into() } else { format!("KEEP: {reasons}") };
    row(archive, &describe(archive, caller, &judged.snapshot), &verdict)
        .field("keep", !reasons.is_empty())
        .field("kept_by", Some(reasons).filter(|reasons| !reasons.is_empty()))
        .field("rule", judged.rule.as_ref().map(|(keep, _)| keep.to_string()))
        .field("rule_from", judged.rule.as_ref().map(|(_, origin)| origin.as_str()))
}

/// The row of one change.
pub fn change_row(change: &v1::SnapshotChange, more: &str) -> Row {
    let slash = if change.is_directory { "/" } else { "" };
    Row::new("change")
        .field("path", &change.path[..])
        .field("change", change.change.as_str())
        .field("is_directory", change.is_directory)
        .field("size_bytes", change.size_bytes)
        .line(format!("{:8}  {}{slash}{more}", change.change, quoted(&change.path)))
}
