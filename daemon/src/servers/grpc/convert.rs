//! Turns the messages of the typed RPCs into the requests that command text also becomes.

use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::request::{
    self, BackupTarget, Destination, Level, Override, VersionChoice, Work,
};
use arcd_proto::v1;

/// Why a message is not understood.
pub type Result<T> = std::result::Result<T, String>;

/// A message that asks for work.
pub trait IntoWork {
    /// The work, and whether the caller waits for it.
    fn into_work(self) -> Result<(Work, bool)>;
}

fn text(error: impl std::fmt::Display) -> String {
    format!("{error}")
}

fn given(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn selection(selection: Option<v1::Selection>) -> Result<request::Selection> {
    let v1::Selection { names, recurse, exclude, volume } = selection.unwrap_or_default();
    Ok(request::Selection {
        targets: names
            .iter()
            .map(|name| Target::parse(name, None).map_err(text))
            .collect::<Result<_>>()?,
        recurse,
        exclude,
        volume: given(volume).map(|volser| volser.parse().map_err(text)).transpose()?,
        verbose: false,
    })
}

fn named(given: Option<v1::Selection>) -> Result<request::Selection> {
    Some(selection(given)?)
        .filter(|s| !s.targets.is_empty())
        .ok_or_else(|| "the selection has no name".into())
}

fn destination(destination: Option<v1::Destination>) -> Result<Destination> {
    use v1::destination::To;
    match destination.and_then(|destination| destination.to) {
        None => Ok(Destination::InPlace),
        Some(To::NewName(name)) => Target::parse(&name, None).map(Destination::Name).map_err(text),
        Some(To::NewDirectory(path)) => {
            AbsPath::new(&path, None).map(Destination::Directory).map_err(text)
        }
        Some(To::Volume(volser)) => volser.parse().map(Destination::Volume).map_err(text),
    }
}

fn only_with_cloud(name: &str, to_cloud: bool) -> Result<()> {
    if name.is_empty() || to_cloud {
        Ok(())
    } else {
        Err("a cloud is named, and the target is no cloud".into())
    }
}

impl IntoWork for v1::MigrateRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        let level = match v1::Level::try_from(self.level).map_err(text)? {
            v1::Level::Unspecified => None,
            v1::Level::Ml1 => Some(Level::Ml1),
            v1::Level::Ml2 => Some(Level::Ml2),
            v1::Level::Cloud => Some(Level::Cloud(self.cloud.parse().map_err(text)?)),
        };
        only_with_cloud(&self.cloud, matches!(level, Some(Level::Cloud(_))))?;
        let migrate = request::Migrate {
            selection: named(self.selection)?,
            level,
            idle_days: self.idle_days,
        };
        Ok((Work::Migrate(migrate), !self.no_wait))
    }
}

impl IntoWork for v1::RecallRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        let (selection, destination) = (named(self.selection)?, destination(self.destination)?);
        let recall = request::Recall {
            selection,
            destination,
            copy: given(self.copy),
            missing: self.missing,
            unmanaged: false,
        };
        Ok((Work::Recall(recall), !self.no_wait))
    }
}

impl IntoWork for v1::DeleteRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        let delete = request::Delete {
            selection: named(self.selection)?,
            copy: given(self.copy),
            missing: self.missing,
            purge: self.purge,
        };
        Ok((Work::Delete(delete), !self.no_wait))
    }
}

pub fn backup_target(medium: i32, cloud: &str) -> Result<Option<BackupTarget>> {
    let target = match v1::BackupMedium::try_from(medium).map_err(text)? {
        v1::BackupMedium::Unspecified => None,
        v1::BackupMedium::Dasd => Some(BackupTarget::Dasd),
        v1::BackupMedium::Tape => Some(BackupTarget::Tape),
        v1::BackupMedium::Cloud => Some(BackupTarget::Cloud(cloud.parse().map_err(text)?)),
    };
    only_with_cloud(cloud, matches!(target, Some(BackupTarget::Cloud(_)))).map(|()| target)
}

pub fn retain_days(days: Option<u32>) -> Result<Option<u32>> {
    if days.is_some_and(|days| days > 50_000 && days != 99_999) {
        return Err("retain_days is at most 50000, or 99999".into());
    }
    Ok(days)
}

impl IntoWork for v1::BackupRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        let target = backup_target(self.medium, &self.cloud)?;
        let backup = request::Backup {
            new_name: None,
            selection: named(self.selection)?,
            total: self.total,
            target,
            retain_days: retain_days(self.retain_days)?,
        };
        Ok((Work::Backup(backup), !self.no_wait))
    }
}

impl IntoWork for v1::RecoverRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        use v1::recover_request::Which;
        let version = match self.which {
            None => None,
            Some(Which::Generation(back)) => Some(VersionChoice::Generation(back)),
            Some(Which::Version(number)) => Some(VersionChoice::Number(number)),
            Some(Which::Date(date)) => {
                let moment: jiff::civil::DateTime =
                    date.parse().map_err(|_| "the date is not yyyy-mm-dd[Thh:mm:ss]")?;
                Some(VersionChoice::Date(moment.date(), date.contains(':').then(|| moment.time())))
            }
        };
        let (selection, destination) = (named(self.selection)?, destination(self.destination)?);
        Ok((
            Work::Recover(request::Recover {
                dump: None,
                selection,
                version,
                destination,
                replace: self.replace,
            }),
            !self.no_wait,
        ))
    }
}

impl IntoWork for v1::DeleteVersionsRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        if self.all != self.versions.is_empty() {
            return Err("give either versions or all".into());
        }
        let versions = self.versions.into_iter().map(VersionChoice::Number).collect();
        Ok((
            Work::DeleteVersions(request::DeleteVersions {
                selection: named(self.selection)?,
                versions,
            }),
            !self.no_wait,
        ))
    }
}

impl IntoWork for v1::AlterRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        use v1::alter_request::{Frequency, Keep};
        let versions = match self.keep {
            Some(Keep::Versions(versions @ ..=100)) => Override::Set(versions),
            Some(Keep::Versions(_)) => return Err("versions is at most 100".into()),
            Some(Keep::SystemVersions(true)) => Override::Clear,
            _ => Override::Keep,
        };
        let frequency_days = match self.frequency {
            Some(Frequency::FrequencyDays(days @ ..=999)) => Override::Set(days),
            Some(Frequency::FrequencyDays(_)) => return Err("frequency_days is at most 999".into()),
            Some(Frequency::SystemFrequency(true)) => Override::Clear,
            _ => Override::Keep,
        };
        if (versions, frequency_days) == (Override::Keep, Override::Keep) {
            return Err("there is nothing to alter".into());
        }
        Ok((
            Work::Alter(request::Alter {
                selection: named(self.selection)?,
                versions,
                frequency_days,
            }),
            !self.no_wait,
        ))
    }
}

impl IntoWork for v1::ScratchRequest {
    fn into_work(self) -> Result<(Work, bool)> {
        Ok((Work::Scratch { selection: named(self.selection)?, purge: self.purge }, !self.no_wait))
    }
}
