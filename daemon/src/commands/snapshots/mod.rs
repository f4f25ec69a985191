//! LIST SNAPSHOTS, BROWSE, COMPARE, FIND and SNAPSHOT, and what EXPLAIN says of snapshots.

pub mod looking;

use std::io::ErrorKind::BrokenPipe;

use arcd_parmlib::messages;
use arcd_parmlib::names::AbsPath;
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::request::{SnapshotRequest, Which};
use arcd_proto::v1;
use arcd_storage::clock::Moment;

use super::Call;
use crate::archive::snapshots::{self, dated, keeping};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Row;
use crate::foundation::sizes::size_text;
use crate::functions::snapshots::{change_row, expiry, judged_row, row};

pub fn answer(call: Call<'_>, request: &SnapshotRequest) -> Result<()> {
    let (daemon, report) = (call.daemon, call.report);
    let answered = match request {
        SnapshotRequest::List(filter) => looking::list(call, filter).map(|all| {
            if all.is_empty() {
                report.note(
                    messages::ADVICE,
                    "there is no such snapshot; a backup of a directory with RECURSE makes one",
                );
            }
            report.rows(all.iter().map(|own| row(daemon, own, "")));
        }),
        SnapshotRequest::Sizes(filter) => {
            looking::sizes(call, filter).map(|sizes| show_sizes(call, &sizes))
        }
        SnapshotRequest::Browse { path, snapshot, recurse } => {
            let place = looking::locate(call, path, snapshot)?;
            report.info(messages::SNAPSHOT_READ, format!("SNAPSHOT {}", dated(daemon, &place.1)));
            looking::browse(call, &place, *recurse, &mut |entry| {
                send(call, entry_row(call, "entry", &entry, ""))
            })
        }
        SnapshotRequest::Compare { path, from, to } => compare(call, path, from, to.as_ref()),
        SnapshotRequest::Find { pattern, path } => find(call, pattern, path.as_ref()),
        SnapshotRequest::Change(id, action) => {
            expiry::change(daemon, call.caller, report, id, *action)
        }
        SnapshotRequest::Schedules => super::schedules::list(call),
        SnapshotRequest::Get(_) | SnapshotRequest::Stream(_) => Err(Cause::Unsupported
            .because("its data pass through the client; give it to hsend, or use the typed call")),
    };
    answered.or_else(|why| if why.kind == Some(BrokenPipe) { Ok(()) } else { Err(why) })
}

fn show_sizes(call: Call<'_>, sizes: &v1::SnapshotSizes) {
    call.report.rows(sizes.snapshots.iter().filter_map(|own| {
        let more = format!("FREES {}", size_text(own.frees_bytes));
        Some(row(call.daemon, own.snapshot.as_ref()?, &more).field("frees_bytes", own.frees_bytes))
    }));
    let line = format!(
        "ALL BACKUP VERSIONS HOLD {}, AND TAKE {}",
        size_text(sizes.logical_bytes),
        size_text(sizes.stored_bytes)
    );
    call.report.row(
        Row::new("backup_sizes")
            .field("logical_bytes", sizes.logical_bytes)
            .field("stored_bytes", sizes.stored_bytes)
            .line(line),
    );
}

fn send(call: Call<'_>, row: Row) -> Result<()> {
    if call.report.row(row) {
        Ok(())
    } else {
        Err(Failure { kind: Some(BrokenPipe), ..Cause::Io.because("nobody reads the listing") })
    }
}

/// The type and mode as `ls -l` shows them.
fn mode_text(entry: &v1::SnapshotEntry) -> String {
    let kind = match entry.kind.as_str() {
        "FILE" => '-',
        "SYMLINK" => 'l',
        "SPECIAL" => '?',
        _ => 'd',
    };
    let bits = "rwxrwxrwx"
        .chars()
        .zip((0..9).rev())
        .map(|(letter, bit)| if entry.mode >> bit & 1 == 1 { letter } else { '-' });
    std::iter::once(kind).chain(bits).collect()
}

fn entry_row(call: Call<'_>, kind: &str, entry: &v1::SnapshotEntry, more: &str) -> Row {
    let (path, state) = (quoted(&entry.path), entry.state.as_str());
    if entry.kind.is_empty() {
        return Row::new("omission")
            .field("path", &entry.path[..])
            .field("state", state)
            .line(format!("{state:41}  {path}"));
    }
    let modified = call.daemon.local(Moment(entry.modified_at));
    let slash = if entry.kind == "DIRECTORY" { "/" } else { "" };
    let note = match state {
        "deleted" => "  (its version has been deleted)",
        "outdated" => "  (it had changed, and was not due for a new version)",
        _ => "",
    };
    Row::new(kind)
        .field("path", &entry.path[..])
        .field("kind", entry.kind.as_str())
        .field("state", state)
        .field("size_bytes", entry.size_bytes)
        .field("modified", modified.timestamp().to_string())
        .field("owner", entry.owner)
        .field("group", entry.group)
        .field("mode", entry.mode)
        .line(format!(
            "{} {:>12}  {}  {path}{slash}{note}{more}",
            mode_text(entry),
            entry.size_bytes,
            modified.strftime("%Y-%m-%d %H:%M")
        ))
}

fn compare(call: Call<'_>, path: &AbsPath, from: &Which, to: Option<&Which>) -> Result<()> {
    let (daemon, report, place) = (call.daemon, call.report, looking::locate(call, path, from)?);
    let to = to.map(|which| looking::locate(call, path, which)).transpose()?.map(|(_, own)| own);
    let later = to.as_ref().map_or("NOW".into(), |own| dated(daemon, own));
    report.info(
        messages::SNAPSHOT_READ,
        format!("FROM SNAPSHOT {} TO {later}", dated(daemon, &place.1)),
    );
    for own in
        std::iter::once(&place.1).chain(&to).filter(|own| own.census.failed > 0 || own.is_doubted)
    {
        report.note(
            messages::SNAPSHOT_PARTIAL,
            format!("snapshot {} is partial, so what it lacks may have been there", own.id),
        );
    }
    let mut counts = [("added", 0u64), ("removed", 0), ("modified", 0)];
    looking::compare(call, &place, to.as_ref(), &mut |(change, fault)| {
        if let Some(why) = fault {
            let text = format!("{} cannot be compared: {why}", quoted(&change.path));
            return Ok(report.about(
                &change.path,
                v1::Severity::Warning,
                messages::NOT_COVERED,
                text,
            ));
        }
        counts.iter_mut().for_each(|(name, count)| *count += u64::from(*name == change.change));
        send(call, change_row(&change, ""))
    })?;
    let [added, removed, modified] = counts.map(|(_, count)| count);
    Ok(report.info(
        messages::CHANGES,
        format!("{added} NAME(S) NEW, {removed} GONE AND {modified} CHANGED"),
    ))
}

fn find(call: Call<'_>, pattern: &str, below: Option<&AbsPath>) -> Result<()> {
    let mut is_found = false;
    looking::find(call, pattern, below, &mut |found| {
        let [first, last] = [found.first, found.last].map(Option::unwrap_or_default);
        let [since, until] = [&first, &last].map(|own| call.daemon.local(Moment(own.time)));
        let more = format!(
            "  (in {} snapshot(s), the last {} of {})",
            found.snapshots,
            last.id,
            until.strftime("%Y-%m-%d")
        );
        let row = entry_row(call, "found", &found.entry.unwrap_or_default(), &more)
            .field("snapshots", found.snapshots);
        is_found = true;
        send(
            call,
            row.field("first", first.id)
                .field("first_time", since.timestamp().to_string())
                .field("last", last.id)
                .field("last_time", until.timestamp().to_string()),
        )
    })?;
    if !is_found {
        let hint =
            if pattern.contains(['*', '?']) { "" } else { "; * stands for any part of a name" };
        call.report.warning(
            messages::NOTHING_DONE,
            format!("no snapshot has a name like {}{hint}", printable(pattern.as_bytes())),
        );
    }
    Ok(())
}

/// Says what keeps each snapshot of the directory `root`. Returns whether it has any.
pub fn explain(call: Call<'_>, root: &Name) -> Result<bool> {
    let (daemon, visible) = (call.daemon, snapshots::near(call.daemon, call.caller, Some(root))?);
    let mut judged =
        keeping::judge(daemon, None, snapshots::all(daemon, |tree| tree.root == *root)?);
    judged.retain(|own| visible.iter().any(|seen| seen.id == own.snapshot.id));
    let Some(first) = judged.first() else { return Ok(false) };
    let rule =
        first.rule.as_ref().map_or(
            "have no rule, and go when their versions roll off".into(),
            |(keep, origin)| format!("are kept by {keep}, from {origin}"),
        );
    call.report.info(
        messages::SNAPSHOT_READ,
        format!("The snapshots of {} {rule}.", quoted(&daemon.path_of(root))),
    );
    call.report.rows(judged.iter().map(|own| judged_row(daemon, call.caller, own)));
    Ok(true)
}
