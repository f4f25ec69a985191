//! Turns the messages about snapshots into typed requests.

use arcd_parmlib::names::AbsPath;
use arcd_parmlib::request::{
    Definition, ExpireSnapshots, FromSnapshot, Keep, Schedule, SnapshotAction, SnapshotFilter,
    TreeOptions, VersionChoice, Which, Work,
};
use arcd_proto::v1;

use crate::functions::snapshots::stream;
use crate::servers::grpc::convert::{IntoWork, Result, backup_target, retain_days};

const MOST_KEPT: u32 = 99_999;

pub fn path(bytes: &[u8]) -> Result<AbsPath> {
    AbsPath::new(bytes, None).map_err(|error| error.to_string())
}

pub fn optional_path(bytes: &[u8]) -> Result<Option<AbsPath>> {
    (!bytes.is_empty()).then(|| path(bytes)).transpose()
}

pub fn which(text: &str) -> Result<Which> {
    if text.is_empty() { Ok(Which::Latest) } else { Ok(text.parse::<Which>()?) }
}

fn tag(text: String) -> Result<Option<String>> {
    if text.len() > TreeOptions::MOST_TAG_BYTES {
        return Err(format!("a tag has at most {} bytes", TreeOptions::MOST_TAG_BYTES));
    }
    Ok(Some(text).filter(|text| !text.is_empty()))
}

pub fn filter(path: &[u8], label: String) -> Result<SnapshotFilter> {
    let mut filter = SnapshotFilter::default();
    (filter.path, filter.tag) = (optional_path(path)?, tag(label)?);
    Ok(filter)
}

fn options(given: Option<v1::TreeOptions>) -> Result<TreeOptions> {
    let (given, mut options) = (given.unwrap_or_default(), TreeOptions::default());
    (options.exclude_from, options.read_from) =
        (optional_path(&given.exclude_from)?, optional_path(&given.read_from)?);
    (options.exclude_caches, options.exclude_nodump) = (given.exclude_caches, given.exclude_nodump);
    (options.most_bytes, options.tag) = (given.exclude_larger_than_bytes, tag(given.tag)?);
    Ok(options)
}

fn keep(given: Option<v1::Keep>) -> Result<Option<Keep>> {
    let Some(v1::Keep { last, hourly, daily, weekly, monthly, yearly }) = given else {
        return Ok(None);
    };
    let counts = [last, hourly, daily, weekly, monthly, yearly];
    if !counts.iter().max().is_some_and(|most| (1..=MOST_KEPT).contains(most)) {
        return Err(format!("keep needs a count above 0, and none above {MOST_KEPT}"));
    }
    Ok(Some(Keep::from_fn(|period| counts[period as usize])))
}

pub fn stream(header: Option<v1::BackupStreamHeader>) -> Result<stream::Request> {
    let header = header.ok_or("the first message has no header")?;
    Ok(stream::Request {
        path: path(&header.path)?,
        target: backup_target(header.medium, &header.cloud)?,
        retain_days: retain_days(header.retain_days)?,
        tag: tag(header.tag)?,
    })
}

pub fn change(request: &v1::ChangeSnapshotRequest) -> Result<(String, SnapshotAction)> {
    use v1::change_snapshot_request::Action;
    let action = match request.action() {
        Action::Hold => SnapshotAction::Hold,
        Action::Release => SnapshotAction::Release,
        Action::Delete => SnapshotAction::Delete,
        Action::Unspecified => return Err("give an action".into()),
    };
    if let Which::Id(id) = which(&request.id)? {
        Ok((id, action))
    } else {
        Err("give the snapshot's id".into())
    }
}

pub fn schedule(request: v1::ScheduleRequest) -> Result<Definition> {
    let mut schedule = Schedule::default();
    let minute = |given: u32| {
        u16::try_from(given)
            .ok()
            .filter(|minute| *minute < 24 * 60)
            .ok_or("minute_of_day is below 1440")
    };
    (schedule.at, schedule.keep) =
        (request.minute_of_day.map(minute).transpose()?, keep(request.keep)?);
    (schedule.options, schedule.target) =
        (options(request.options)?, backup_target(request.medium, &request.cloud)?);
    schedule.options.exclude = request.exclude;
    if schedule.options.read_from.is_some() {
        return Err(
            "a schedule takes no read_from; give its volume backup_from in arcd.toml".into()
        );
    }
    if request.delete != (schedule == Schedule::default()) {
        return Err("give either a schedule or delete".into());
    }
    Ok(Definition::Schedule(path(&request.path)?, (!request.delete).then(|| schedule.into())))
}

impl IntoWork for v1::BackupTreesRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        match self.backup.unwrap_or_default().into_work()? {
            (Work::Backup(backup), wait) if backup.selection.recurse => {
                Ok((Work::BackupTrees(backup, options(self.options)?), wait))
            }
            _ => Err("the selection needs recurse, since only a directory gets a snapshot".into()),
        }
    }
}

impl IntoWork for v1::RecoverSnapshotRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        let (Work::Recover(mut recover), wait) = self.recover.unwrap_or_default().into_work()?
        else {
            return Err("it is no recovery".into());
        };
        let is_counted = recover.version.is_some_and(|own| !matches!(own, VersionChoice::Date(..)));
        if self.snapshot.is_some() && recover.version.is_some() {
            return Err("give either a snapshot or a version".into());
        }
        if self.mirror
            && (is_counted || !recover.selection.recurse || !(recover.replace || self.display))
        {
            return Err(
                "mirror needs recurse and replace, and takes no generation or version".into()
            );
        }
        let mut how = FromSnapshot::default();
        (how.snapshot, how.mirror, how.display) =
            (self.snapshot.as_deref().map(which).transpose()?, self.mirror, self.display);
        recover.replace |= self.mirror;
        Ok((Work::RecoverSnapshot(recover, how), wait))
    }
}

impl IntoWork for v1::ExpireSnapshotsRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        let mut request = ExpireSnapshots::default();
        (request.filter, request.keep, request.execute) =
            (filter(&self.path, self.tag)?, keep(self.keep)?, self.execute);
        Ok((Work::ExpireSnapshots(request), !self.no_wait))
    }
}
