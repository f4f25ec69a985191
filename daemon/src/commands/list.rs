//! LIST and HLIST, in DFSMShsm's terminal form with a line of arcd's own facts added.

use std::cell::Cell;
use std::ops::ControlFlow;

use arcd_parmlib::config::VolumeRole;
use arcd_parmlib::messages;
use arcd_parmlib::quote::quoted;
use arcd_parmlib::request::{DataSetListing, Level, Listing, VolumeListing};
use arcd_proto::v1::{self, MigrationState};
use arcd_storage::clock::Moment;

use super::visible_copies::{Inventory, Versions};
use super::{Call, control, media};
use crate::background::monitor::volumes;
use crate::foundation::failure::Result;
use crate::foundation::report::{Row, yes_no};
use crate::foundation::site::Size;
use crate::foundation::sizes::size_text;

/// A listing of more copies than this begins with its totals.
const LONG_LISTING: u64 = 1000;

struct Lister<'a> {
    call: Call<'a>,
    lines: Cell<usize>,
}

#[derive(Default)]
struct Sums {
    copies: u64,
    bytes: u64,
    stored_bytes: u64,
}

impl Sums {
    fn add(&mut self, copy: &v1::Copy) {
        self.copies += 1;
        self.bytes += copy.size_bytes;
        self.stored_bytes += copy.stored_bytes;
    }
}

pub fn answer(call: Call<'_>, listing: &Listing) -> Result<()> {
    let lister = Lister { call, lines: Cell::new(0) };
    let send = |row| lister.send(row).is_continue();
    match listing {
        Listing::DataSets(listing) => lister.data_sets(listing)?,
        Listing::Volumes(listing) => lister.volumes(listing)?,
        Listing::Tapes(listing) => media::tapes(call.daemon, listing, &send)?,
        Listing::Clouds(only) => media::clouds(call.daemon, only.as_ref(), &send)?,
        Listing::Objects(cloud, start) => media::objects(call.daemon, cloud, start, &send)?,
        Listing::Images(listing) => super::images::list(call.daemon, listing, &send)?,
        Listing::Keys => media::key_labels(call.daemon, &send)?,
        Listing::Users(only) => {
            let config = call.daemon.config();
            for (user, authority) in config
                .users
                .iter()
                .filter(|(user, _)| only.as_ref().is_none_or(|only| only == *user))
            {
                let _ = lister.send(user_row(user, control::authority_text(Some(*authority))));
            }
        }
    }
    if lister.lines.get() == 0 {
        call.report.info(messages::NOTHING_LISTED, "NO INFORMATION FOUND FOR THE LIST REQUEST");
    }
    call.report.info(
        messages::LIST_DONE,
        format!("LIST COMPLETED, {} LINE(S) OF DATA OUTPUT", lister.lines.get()),
    );
    Ok(())
}

pub fn user_row(user: &str, authority: &str) -> Row {
    Row::new("user")
        .field("user", user)
        .field("authority", authority)
        .line(format!("USER={user} AUTH={authority}"))
}

pub fn volume_row(volume: &v1::Volume) -> Row {
    let v1::Volume {
        volser,
        role,
        unit,
        online,
        capacity_bytes,
        free_bytes,
        copies,
        valid_bytes,
        closed,
        ..
    } = volume;
    let shown = |text: &str| if text.is_empty() { "*".into() } else { text.to_owned() };
    let status = if !online {
        "OFFLINE"
    } else if *closed {
        "CLOSED"
    } else {
        "ONLINE"
    };
    let holds = if role == "PRIMARY" {
        String::new()
    } else {
        format!(" COPIES={copies} VALID={}", size_text(*valid_bytes))
    };
    Row::new("volume")
        .field("volser", volser.as_str())
        .field("role", role.as_str())
        .field("unit", unit.as_str())
        .field("path", &volume.path[..])
        .field("online", *online)
        .field("closed", *closed)
        .field("tape", volume.tape)
        .field("capacity_bytes", *capacity_bytes)
        .field("free_bytes", *free_bytes)
        .field("copies", *copies)
        .field("valid_bytes", *valid_bytes)
        .line(format!(
            "VOLSER={volser} TYPE={} UNIT={} STATUS={status} PATH={}",
            shown(role),
            shown(unit),
            quoted(&volume.path)
        ))
        .line(format!(
            "  CAPACITY={} FREE={}{holds}",
            size_text(*capacity_bytes),
            size_text(*free_bytes)
        ))
}

impl Lister<'_> {
    fn send(&self, row: Row) -> ControlFlow<()> {
        self.lines.set(self.lines.get() + row.line_count());
        if self.call.report.row(row) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }

    fn time(&self, nanos: i64, format: &str) -> String {
        self.call.daemon.local(Moment(nanos)).strftime(format).to_string()
    }

    fn timestamp(&self, nanos: i64) -> String {
        self.call.daemon.local(Moment(nanos)).timestamp().to_string()
    }

    fn volumes(&self, listing: &VolumeListing) -> Result<()> {
        let wanted = |volser: &_, role: Option<VolumeRole>| {
            let level = match role {
                Some(VolumeRole::Ml1 { .. }) => Some(Level::Ml1),
                Some(VolumeRole::Ml2 { .. }) => Some(Level::Ml2),
                _ => None,
            };
            let overflow = matches!(role, Some(VolumeRole::Ml1 { overflow: true, .. }));
            role.is_some_and(|role| listing.types.contains(&role.kind()))
                && listing.volser.as_ref().is_none_or(|only| only == volser)
                && (listing.level.is_none() || listing.level == level)
                && listing.overflow.is_none_or(|wanted| wanted == overflow)
        };
        let volumes = volumes::describe(self.call.daemon, wanted)?;
        let _ = volumes
            .iter()
            .filter(|v| {
                (!listing.empty || v.copies == 0)
                    && listing.on_tape.is_none_or(|tape| tape == v.tape)
            })
            .try_for_each(|v| self.send(volume_row(v)));
        Ok(())
    }

    /// Gives the totals of a long listing, or says what a listing that is empty could have shown.
    fn introduce(&self, inventory: &Inventory<'_>, listing: &DataSetListing) -> Result<()> {
        let count = |(migrated, backups): (bool, bool), most: u64| -> Result<[Sums; 2]> {
            let [mut moved, mut saved] = [Sums::default(), Sums::default()];
            let goes_on = |sums: &Sums| {
                if sums.copies < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            };
            if migrated {
                inventory.migrated(|_, own| {
                    own.copy.iter().for_each(|copy| moved.add(copy));
                    goes_on(&moved)
                })?;
            }
            if backups {
                inventory.versions(|_, own| {
                    own.all
                        .iter()
                        .flat_map(|version| &version.copy)
                        .for_each(|copy| saved.add(copy));
                    goes_on(&saved)
                })?;
            }
            Ok([moved, saved])
        };
        let [moved, saved] = count((listing.migrated, listing.backups), u64::MAX)?;
        let report = self.call.report;
        if moved.copies + saved.copies > LONG_LISTING {
            let parts = [(&moved, "MIGRATED DATA SET(S)"), (&saved, "BACKUP VERSION(S)")];
            let part = |(sums, title): (&Sums, &str)| {
                let (size, stored) = (size_text(sums.bytes), size_text(sums.stored_bytes));
                (sums.copies > 0)
                    .then(|| format!("{} {title}, {size} STORED AS {stored}", sums.copies))
            };
            let parts: Vec<_> = parts.into_iter().filter_map(part).collect();
            report.info(messages::LISTING_SUMMARY, format!("THIS LISTS {}", parts.join(", AND ")));
        } else if moved.copies + saved.copies == 0 {
            let [moved, saved] = count((!listing.migrated, !listing.backups), 1)?;
            if saved.copies > 0 {
                report.note(
                    messages::TRY_INSTEAD,
                    "nothing here is migrated, but there are backups; add BCDS or BOTH",
                );
            } else if moved.copies > 0 {
                report.note(
                    messages::TRY_INSTEAD,
                    "nothing here has a backup, but some is migrated; add MCDS or BOTH",
                );
            }
        }
        Ok(())
    }

    fn data_sets(&self, listing: &DataSetListing) -> Result<()> {
        let inventory = Inventory::new(self.call.daemon, self.call.caller, listing)?;
        inventory.follow_markers();
        if !listing.summary {
            self.introduce(&inventory, listing)?;
        }
        let (mut migrated, mut backups) = (Sums::default(), Sums::default());
        if listing.migrated {
            inventory.migrated(|_, data_set| {
                data_set.copy.iter().for_each(|copy| migrated.add(copy));
                if listing.summary {
                    ControlFlow::Continue(())
                } else {
                    self.send(self.migrated_row(data_set))
                }
            })?;
        }
        if listing.backups {
            inventory.versions(|_, versions| {
                versions
                    .all
                    .iter()
                    .flat_map(|version| &version.copy)
                    .for_each(|copy| backups.add(copy));
                if listing.summary {
                    ControlFlow::Continue(())
                } else {
                    self.version_rows(versions)
                }
            })?;
        }
        if inventory.has_deeper.get() {
            self.call
                .report
                .note(messages::ADVICE, "what is in subdirectories is left out; add RECURSE");
        }
        let summaries = [
            (listing.migrated, "MCDS", "MIGRATED DATA SETS", migrated),
            (listing.backups, "BCDS", "BACKUP VERSIONS", backups),
        ];
        for (_, cds, title, sums) in
            summaries.into_iter().filter(|(wanted, ..)| *wanted && listing.summary)
        {
            let Sums { copies, bytes, stored_bytes } = sums;
            let (tracks, kilobytes) =
                (bytes.div_ceil(Size::TRACK_BYTES), stored_bytes.div_ceil(1024));
            let row = Row::new("summary")
                .field("cds", cds)
                .field("copies", copies)
                .field("size_bytes", bytes);
            let _ = self.send(row.field("stored_bytes", stored_bytes).line(format!(
                "{title}={copies} TRACKS={tracks} K-BYTES={kilobytes} SIZE={} STORED={}",
                size_text(bytes),
                size_text(stored_bytes)
            )));
        }
        Ok(())
    }

    fn copy_row(&self, kind: &str, copy: &v1::Copy) -> Row {
        Row::new(kind)
            .field("name", &copy.name[..])
            .field("path", &copy.path[..])
            .field("primary_volume", copy.primary_volume.as_str())
            .field("copy", copy.id.as_str())
            .field("kind", copy.kind.as_str())
            .field("size_bytes", copy.size_bytes)
            .field("stored_bytes", copy.stored_bytes)
            .field("compression", copy.compression.as_str())
            .field("tier", copy.tier.as_str())
            .field("volume", copy.volume.as_str())
            .field("medium", copy.medium.as_str())
            .field("key_label", Some(copy.key_label.as_str()).filter(|label| !label.is_empty()))
            .field("packed", copy.packed)
            .field("copied", self.timestamp(copy.copied_at))
            .field("modified", self.timestamp(copy.modified_at))
            .field("owner", copy.owner)
            .field("mode", format!("{:04o}", copy.mode))
            .field("blake3", hex::encode(&copy.digest))
    }

    fn migrated_row(&self, data_set: v1::MigratedDataSet) -> Row {
        let (state, last_used_at, times) =
            (data_set.state(), data_set.last_used_at, data_set.times_migrated);
        let copy = data_set.copy.unwrap_or_default();
        let state_name = state.as_str_name().trim_start_matches("MIGRATION_STATE_");
        let volume = if state == MigrationState::Recalled { "ONLINE" } else { &copy.volume };
        let organisation = if copy.kind == "PARTITIONED" { "PO" } else { "PS" };
        self.copy_row("migrated", &copy)
            .field("state", state_name)
            .field("last_used", self.timestamp(last_used_at))
            .field("times_migrated", times)
            .line(format!(
                "DSN={} MIGVOL={volume} DSO={organisation} SDSP={}",
                quoted(&copy.name),
                yes_no(copy.packed)
            ))
            .line(format!(
                "  LAST REF={} MIG={} TRKS={:08} 2K BLKS= {:07} TIMES MIG= {times:05}",
                self.time(last_used_at, "%y/%m/%d"),
                self.time(copy.copied_at, "%y/%m/%d"),
                copy.size_bytes.div_ceil(Size::TRACK_BYTES),
                copy.stored_bytes.div_ceil(2 << 10),
            ))
            .line(format!(
                "  16K BLKS={:06} LAST MIGVOL=*NONE* STATE={state_name} LEVEL={}",
                copy.stored_bytes.div_ceil(16 << 10),
                copy.tier
            ))
            .line(format!("  {} COPY={}", storage_text(&copy), copy.id))
    }

    fn version_rows(&self, versions: Versions) -> ControlFlow<()> {
        let Versions { all: versions, keep, frequency_days } = versions;
        let total = versions.len();
        for (index, version) in versions.into_iter().enumerate() {
            let v1::BackupVersion {
                copy,
                version: number,
                generation,
                deleted_at,
                unserialized,
                retain_days,
            } = version;
            let copy = copy.unwrap_or_default();
            let mut row = self
                .copy_row("version", &copy)
                .field("version", number)
                .field("generation", generation)
                .field("deleted", deleted_at.map(|deleted| self.timestamp(deleted)))
                .field("unserialized", unserialized)
                .field("retain_days", retain_days)
                .field("max_versions", keep)
                .field("frequency_days", frequency_days);
            if index == 0 {
                row = row.line(format!("DSN={}  BACK FREQ = {frequency_days:03}  MAX ACTIVE BACKUP VERSIONS = {keep:03}", quoted(&copy.name)));
            }
            let deleted = deleted_at
                .map(|at| format!(" DELETED={}", self.time(at, "%y/%m/%d")))
                .unwrap_or_default();
            row = row
                .line(format!(
                    "  BDSN={} BACKVOL={} FRVOL={}",
                    copy.id, copy.volume, copy.primary_volume
                ))
                .line(format!(
                    "  {} CAT=YES GEN={generation:03} VER={number:03} UNS/RET={:>3}",
                    self.time(copy.copied_at, "BACKDATE=%y/%m/%d BACKTIME=%H:%M:%S"),
                    if unserialized { "U" } else { "NO" }
                ))
                .line(format!(
                    "  {}{deleted}{}",
                    storage_text(&copy),
                    retain_days.map(|days| format!(" RETDAYS={days:05}")).unwrap_or_default()
                ));
            if index + 1 == total {
                row = row.line(format!("  TOTAL BACKUP VERSIONS = {total:010}"));
            }
            self.send(row)?;
        }
        ControlFlow::Continue(())
    }
}

fn storage_text(copy: &v1::Copy) -> String {
    let key = if copy.key_label.is_empty() {
        String::new()
    } else {
        format!(" KEYLABEL={}", copy.key_label)
    };
    format!(
        "SIZE={} STORED={} CODEC={} ON={}{key}",
        copy.size_bytes, copy.stored_bytes, copy.compression, copy.medium
    )
}
