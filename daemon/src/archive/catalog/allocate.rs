//! Decides the classes, attributes and volume of a new data set.

use std::sync::Arc;

use arcd_parmlib::acs::{Case, Stage};
use arcd_parmlib::dataset::{Geometry, Layout, Organisation};
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::names::Dsn;
use arcd_parmlib::request::{Allocation, Expiry, Space};
use arcd_parmlib::sms::Sms;

use super::{generations, placement};
use crate::archive::Archive;
use crate::archive::assessment::{Assessor, Measure};
use crate::archive::ledger::DataSetRecord;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::{Classes, Day};
use crate::foundation::rights::Caller;
use crate::primary::Primary;

pub struct Plan {
    pub volume: Arc<Primary>,
    pub partitioned: bool,
    pub record: DataSetRecord,
    /// What the routines wrote.
    pub messages: Vec<String>,
}

/// The variables that describe a request, besides its name and classes.
fn variables(
    archive: &Archive,
    dsn: &Dsn,
    request: &Allocation,
) -> Result<Vec<(&'static str, String)>> {
    let now = archive.local(archive.now());
    let is_generation = dsn
        .generation()
        .map_or(Ok(None), |(base, _)| generations::group(archive, &base))?
        .is_some();
    let mut all = vec![
        ("DSTYPE", if is_generation { "GDS" } else { "PERM" }.into()),
        ("XMODE", "TSO".into()),
        ("SYSNAME", archive.host.to_string()),
        ("DATE", now.strftime("%Y%j").to_string()),
        ("TIME", now.strftime("%H:%M:%S").to_string()),
        ("DAYOFWEEK", now.strftime("%A").to_string().to_uppercase()),
    ];
    let kind = |own: Organisation| if own.has_members() { Organisation::Partitioned } else { own };
    all.extend(request.organisation.map(|own| ("DSORG", kind(own).to_string())));
    let with_members = request.organisation.filter(|own| own.has_members());
    all.extend(with_members.map(|own| {
        ("DSNTYPE", if own == Organisation::Library { "LIBRARY" } else { "PDS" }.into())
    }));
    all.extend(request.block_bytes.map(|bytes| ("BLKSIZE", bytes.to_string())));
    if let Some(volser) = &request.volume {
        all.extend([
            ("ANYVOL", volser.to_string()),
            ("ALLVOL", volser.to_string()),
            ("NVOL", "1".into()),
        ]);
    }
    if let Some(Space { primary_tracks, secondary_tracks }) = request.space {
        let most = DataSetRecord {
            space: Some((primary_tracks, secondary_tracks)),
            ..DataSetRecord::default()
        }
        .most_tracks();
        let kilobytes =
            |tracks: u64| (tracks * Geometry::D3390.track_bytes()).div_ceil(1024).to_string();
        all.extend([
            ("SIZE", kilobytes(primary_tracks.into())),
            ("MAXSIZE", kilobytes(most.unwrap_or_default())),
            ("SECOND_QTY", secondary_tracks.to_string()),
            ("SPACE_TYPE", "TRK".into()),
        ]);
    }
    all.extend(request.expiry.map(|expiry| match expiry {
        Expiry::Days(days) => ("RETPD", days.to_string()),
        Expiry::On(date) => ("EXPDT", date.strftime("%Y%j").to_string()),
        Expiry::Never => ("EXPDT", "1999365".into()),
    }));
    Ok(all)
}

/// The classes, the storage groups and the messages of a request.
fn select(
    archive: &Archive,
    sms: &Sms,
    caller: &Caller,
    dsn: &Dsn,
    request: &Allocation,
) -> Result<(Classes, String, Vec<String>)> {
    let owner = caller.login.to_uppercase();
    let mut case =
        Case { dsn: dsn.as_str(), environment: "ALLOC", owner: &owner, ..Case::default() };
    for (class, asked) in case.classes.iter_mut().zip(&request.classes) {
        *class = asked.as_ref().map(ToString::to_string).unwrap_or_default();
    }
    case.others.extend(
        variables(archive, dsn, request)?.into_iter().map(|(name, value)| (name.into(), value)),
    );

    let outcome = sms.routines.run(case, Stage::Data, false);
    if let Some(why) = outcome.refusal {
        return Err(Cause::NotEligible.because([vec![why], outcome.messages].concat().join("; ")));
    }
    let [data, storage, management, mut groups] = outcome.classes;
    let classes = [data, storage, management];
    for (stage, name) in Stage::ALL.into_iter().zip(&classes) {
        if !name.is_empty() && !sms.defines(stage, name) {
            return Err(
                Cause::NotEligible.because(format!("sms.toml defines no {} {name}", stage.name()))
            );
        }
    }
    if groups.is_empty() && !classes[1].is_empty() {
        groups =
            sms.names(Stage::Group).iter().map(|name| name.as_str()).collect::<Vec<_>>().join(",");
    }
    Ok((classes, groups, outcome.messages))
}

/// Fills in what a request leaves open from the data set `model`, and gives that one's code page.
pub fn like(
    archive: &Archive,
    caller: &Caller,
    model: &Dsn,
    request: &Allocation,
) -> Result<(Allocation, Option<CodePage>)> {
    let found = super::existing(archive, model)?;
    if !super::is_visible(archive, caller, &found) {
        return Err(crate::foundation::rights::denied("read the model"));
    }
    let (set, record) = (
        super::describe(archive, model)?,
        super::records::of_data_set(archive, &found.name)?.unwrap_or_default(),
    );
    let organisation =
        if set.dsntype == "LIBRARY" { Some(Organisation::Library) } else { set.dsorg.parse().ok() };
    let keeps_layout = request.format.is_none() && request.record_bytes.is_none();
    let allocation = Allocation {
        // Zowe says PO for either kind.
        organisation: request
            .organisation
            .filter(|own| {
                !(*own == Organisation::Partitioned && organisation == Some(Organisation::Library))
            })
            .or(organisation),
        format: request.format.or(set.recfm.parse().ok()),
        record_bytes: request.record_bytes.or(Some(set.lrecl).filter(|&bytes| bytes > 0)),
        block_bytes: request.block_bytes.or(keeps_layout.then_some(set.blksize)),
        space: request.space.or(record
            .space
            .map(|(primary_tracks, secondary_tracks)| Space { primary_tracks, secondary_tracks })),
        ..request.clone()
    };
    Ok((allocation, record.code_page.and_then(CodePage::of_number)))
}

pub fn plan(archive: &Archive, caller: &Caller, dsn: &Dsn, request: &Allocation) -> Result<Plan> {
    let (config, now) = (archive.config(), archive.now());
    let (classes, groups, messages) = select(archive, &config.sms, caller, dsn, request)?;
    let defaults = config.sms.data_class(&classes[0]).cloned().unwrap_or_default();
    let own_layout = request.format.is_some() || request.record_bytes.is_some();
    let layout = Layout::new(
        request.format.or(defaults.recfm),
        request.record_bytes.or(defaults.lrecl.map(|bytes| bytes.0)),
        request.block_bytes.or(defaults.blksize.filter(|_| !own_layout).map(|bytes| bytes.0)),
    );
    let layout = layout.map_err(|why| Cause::Unsupported.because(why))?;
    let by_class = defaults
        .primary_tracks
        .map(|primary| (primary.0, defaults.secondary_tracks.map_or(0, |tracks| tracks.0)));
    let space =
        request.space.map(|space| (space.primary_tracks, space.secondary_tracks)).or(by_class);
    let bytes = u64::from(space.unwrap_or_default().0) * Geometry::D3390.track_bytes();
    let volume = if groups.is_empty() {
        placement::unmanaged(archive, &config, request.volume.as_ref(), bytes)
    } else {
        placement::in_groups(archive, &config, &classes, &groups, request.volume.as_ref(), bytes)
    }?;
    let today = archive.day(now);
    let expiry =
        request.expiry.or(defaults.retention_days.map(|days| Expiry::Days(days.0))).map(|expiry| {
            match expiry {
                Expiry::On(date) => date.into(),
                Expiry::Days(days) => today + days,
                Expiry::Never => Day::NEVER,
            }
        });
    let mut record = DataSetRecord {
        created: now,
        used: Some(now),
        // Without classes of its own, it goes by the patterns and its volume as a dropped file does.
        classes: classes.iter().any(|class| !class.is_empty()).then_some(classes),
        layout: Some((layout.format.to_string(), layout.record_bytes, layout.block_bytes)),
        space,

        ..DataSetRecord::default()
    };
    let name = Name::root(&volume.volser).child(dsn.as_str().as_bytes());
    let measure =
        Measure { files: 1, size: bytes, allocated: bytes, touched: now, owner: caller.uid };
    let limit = Assessor::new(archive, &config, &volume)
        .assess(&name, measure, Some(&record))
        .rules
        .class
        .retention_limit
        .0;
    record.expiry = expiry.filter(|_| limit != Some(0)).map(|day| day.min(today.after(limit)));
    let organisation = request.organisation.or(defaults.dsorg);
    let partitioned = organisation.is_some_and(Organisation::has_members);
    record.is_library = (organisation == Some(Organisation::Library)).then_some(true);
    Ok(Plan { volume, partitioned, record, messages })
}
