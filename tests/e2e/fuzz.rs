//! Random damage to all that arcd's own parsers read. Each must give a value or an error, and end.
//!
//! Checksums are put right after the damage, so that it reaches what lies behind them.

use std::path::Path;
use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::{acs, member};
use arcd_storage::cds::{LocalStore, Store, Table};
use arcd_storage::disk::RealDisk;
use fastrand::Rng;

use crate::support::*;

const MEMBER: &str = "/* A member */\nSETSYS BACKUP(DASD INUSE(RETRY(Y) DELAY(5))) -\n VERSIONS(07) AUTOBACKUPSTART(0100 0200)\nONLYIF HSMHOST(1)\nBEGIN\n DEFINE DUMPCLASS(WEEK DAY(1) DISPOSITION('it''s')) +\n\nEND\nADDVOL A UNIT(3390) PRIMARY(AUTOMIGRATION) THRESHOLD(90 70)\nSETMIG DSN(PAY.**) NOMIGRATION\nDEFINE BACKUP(YNY 2 CYCLESTARTDATE(2026/01/01))\n";
const ROUTINE: &str = "PROC 0 MGMTCLAS\nFILTLIST BIG INCLUDE(PAY.**, 'A.B') EXCLUDE(*.T%P.*)\nSELECT (&DSN(2))\n WHEN (&BIG) DO SET &MGMTCLAS = 'KEEP' EXIT CODE(0) END\n OTHERWISE IF (&SIZE > 5MB AND &HLQ NE 'X') THEN WRITE 'IS ' &DSN ELSE SET &MGMTCLAS = ''\nEND\nEND\n";

fn damaged(dice: &mut Rng, bytes: &[u8], keeps_length: bool) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..dice.u8(1..4) {
        let (at, from) = (dice.usize(..=bytes.len()), dice.usize(..=bytes.len()));
        let piece = match dice.u8(..4) {
            0 => vec![dice.u8(..)],
            // The largest lengths and numbers in CBOR.
            1 => [&[[0x1B, 0x5B, 0x9B, 0xFF][dice.usize(..4)]][..], &[0xFF; 8]].concat(),
            2 => Vec::new(),
            _ => bytes[from..bytes.len().min(from + dice.usize(..24))].to_vec(),
        };
        let (length, end) =
            (bytes.len(), at + if keeps_length { piece.len() } else { dice.usize(..8) });
        bytes.splice(at..end.min(length), piece);
        bytes.truncate(if keeps_length { length } else { usize::MAX });
    }
    bytes
}

#[test]
fn members_and_acs_routines() {
    assert!(acs::Routine::translate("test", ROUTINE.as_bytes()).is_ok());
    let mut refused = 0;
    for seed in seeds(3000) {
        let dice = &mut Rng::with_seed(seed);
        refused += member::load(
            &damaged(dice, MEMBER.as_bytes(), false),
            &"1".parse().unwrap(),
            &mut Config::default(),
        )
        .diagnostics
        .len();
        refused += usize::from(
            acs::Routine::translate("test", &damaged(dice, ROUTINE.as_bytes(), false)).is_err(),
        );
    }
    assert!(refused > 0);
}

/// A container with the contents of one frame damaged, and then stored in the clear.
fn forged(dice: &mut Rng, container: &[u8]) -> Vec<u8> {
    let word = |at: usize| u32::from_le_bytes(container[at..at + 4].try_into().unwrap()) as usize;
    let ends: Vec<_> = std::iter::successors(Some(12), |&at| {
        container[at..].starts_with(b"ARCF").then(|| at + 52 + word(at + 16))
    })
    .collect();
    let index = dice.usize(1..ends.len());
    let (start, end) = (ends[index - 1], ends[index]);
    let (mut head, stored) = (container[start..start + 20].to_vec(), &container[start + 52..end]);
    let keeps_length = dice.bool();
    let raw = damaged(
        dice,
        &if head[5] == 1 { zstd::decode_all(stored).unwrap() } else { stored.to_vec() },
        keeps_length,
    );
    let length = u32::try_from(raw.len()).unwrap().to_le_bytes();
    head[5] = 0;
    head[12..].copy_from_slice(&[length, length].concat());
    let hash = blake3::Hasher::new().update(&head).update(&raw).finalize();
    [&container[..start], &head, hash.as_bytes(), &raw, &container[end..]].concat()
}

#[test]
fn containers_and_tapes() {
    let site = Site::running();
    site.write("data/small", "text");
    site.write("sets/A.LIB/ONE", prose(1, 3000));
    site.ok("HBACKDS ./data ./sets RECURSE");
    site.ok("HBACKDS ./data ./sets RECURSE TOTAL TARGET(TAPE)");
    let (container, tape, mut faults) =
        (site.read(&site.containers("backup")[0]), site.read(site.tape("T00001")), 0);
    for seed in seeds(400) {
        let dice = &mut Rng::with_seed(seed);
        site.write(
            "bad.arc",
            if dice.u8(..4) > 0 {
                forged(dice, &container)
            } else {
                damaged(dice, &container, false)
            },
        );
        site.write("bad.aws", damaged(dice, &tape, seed % 2 == 0));
        let (files, out) =
            ([site.path("bad.arc"), site.path("bad.aws")], site.path(format!("out/{seed}")));
        arcd_daemon::salvage::extract(&files, Some(&out), Path::new("keys"), &mut |found| {
            faults += u32::from(found.is_err());
        })
        .unwrap();
    }
    assert!(faults > 100);
}

#[test]
fn journals() {
    let mut site = Site::running();
    site.write("data/a", "a");
    ["HMIGRATE ./data/a", "HBACKDS ./data/a", "HRECALL ./data/a"]
        .iter()
        .for_each(|command| drop(site.ok(command)));
    site.stop();
    let only =
        |directory: &str| std::fs::read_dir(site.path(directory)).unwrap().next().unwrap().unwrap();
    let (files, mut refused) =
        ([("journal", only("site/journal")), ("cds-backup", only("site/cds-backup"))], 0);
    for seed in seeds(40) {
        let (copy, dice) = (Site::empty(), &mut Rng::with_seed(seed));
        for (directory, file) in &files {
            let (bytes, is_hit) =
                (site.read(file.path()), (*directory == "journal") == (seed % 4 > 0));
            copy.write(
                Path::new(directory).join(file.file_name()),
                if is_hit { damaged(dice, &bytes, seed % 3 > 0) } else { bytes },
            );
        }
        let rows = LocalStore::open(&copy.path(""), Arc::new(RealDisk), u64::MAX)
            .and_then(|store| store.scan(Table::Mcds, &[], &[], 100));
        refused += u32::from(rows.is_err());
    }
    assert!(refused > 0);
}
