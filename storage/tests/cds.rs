//! The control data sets against a plain map, through restarts and damage.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arcd_storage::cds::{Changes, LocalStore, Store, Table};
use arcd_storage::disk::{FaultyDisk, RealDisk};

mod contract;

fn create() -> tempfile::TempDir {
    let site = tempfile::tempdir().unwrap();
    LocalStore::create(site.path(), Arc::new(RealDisk)).unwrap();
    site
}

fn open(site: &Path) -> arcd_storage::Result<LocalStore> {
    LocalStore::open(site, Arc::new(RealDisk), 4096)
}

fn put(store: &LocalStore, key: u8) -> arcd_storage::Result<()> {
    store.commit(&Changes::from([((Table::Mcds, vec![key]), Some(vec![key; 40]))]))
}

fn keys(store: &LocalStore) -> Vec<u8> {
    store.scan(Table::Mcds, &[], &[], 100).unwrap().iter().map(|(key, _)| key[0]).collect()
}

/// A site with three synced commits whose database is gone, and its journal.
fn journal_alone() -> (tempfile::TempDir, PathBuf) {
    let site = create();
    let store = open(site.path()).unwrap();
    (1..=3).for_each(|key| put(&store, key).and_then(|()| store.sync()).unwrap());
    drop(store);
    fs::remove_dir_all(site.path().join("cds")).unwrap();
    let journal =
        fs::read_dir(site.path().join("journal")).unwrap().next().unwrap().unwrap().path();
    (site, journal)
}

#[test]
fn the_store_agrees_with_a_map_through_backups_restarts_and_lost_databases() {
    let (site, mut random, mut model) = (create(), fastrand::Rng::with_seed(1), BTreeMap::new());
    for round in 0..9 {
        let store = open(site.path()).unwrap();
        for table in Table::ALL {
            let expected = model.iter().filter(|((t, _), _)| *t == table);
            let expected: Vec<(Vec<u8>, Vec<u8>)> = expected
                .map(|((_, k), v): (&(_, Vec<u8>), &Vec<u8>)| (k.clone(), v.clone()))
                .collect();
            assert_eq!(store.scan(table, &[], &[], usize::MAX).unwrap(), expected, "round {round}");
        }
        for _ in 0..60 {
            let mut change = || {
                let key = (Table::ALL[random.usize(..4)], vec![random.u8(..8), random.u8(..8)]);
                (key, (random.u8(..4) > 0).then(|| vec![random.u8(..); random.usize(..300)]))
            };
            let changes: Changes = std::iter::repeat_with(&mut change).take(5).collect();
            store.commit(&changes).and_then(|()| store.maintain()).unwrap();
            for (key, value) in changes {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
        }
        if round % 3 == 0 { store.close() } else { store.sync() }.unwrap();
        drop(store);
        if round % 3 == 2 {
            fs::remove_dir_all(site.path().join("cds")).unwrap();
        }
    }
    assert_eq!(fs::read_dir(site.path().join("cds-backup")).unwrap().count(), 2);
    assert!(fs::read_dir(site.path().join("journal")).unwrap().count() <= 3);
}

#[test]
fn a_torn_end_of_the_journal_is_dropped_and_written_over() {
    let (site, journal) = journal_alone();
    let bytes = fs::read(&journal).unwrap();
    fs::write(&journal, &bytes[..bytes.len() - 5]).unwrap();
    let store = open(site.path()).unwrap();
    put(&store, 9).and_then(|()| store.sync()).unwrap();
    drop(store);
    fs::remove_dir_all(site.path().join("cds")).unwrap();
    assert_eq!(keys(&open(site.path()).unwrap()), [1, 2, 9]);
}

#[test]
fn damage_to_a_synced_commit_is_never_taken_for_a_torn_end() {
    let (site, journal) = journal_alone();
    let mut bytes = fs::read(&journal).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&journal, bytes).unwrap();
    assert!(open(site.path()).err().unwrap().to_string().contains("commit 2 is unreadable"));
}

#[test]
fn a_newer_journal_is_refused_by_name() {
    let (site, journal) = journal_alone();
    let mut bytes = fs::read(&journal).unwrap();
    bytes[8] = 3;
    fs::write(&journal, bytes).unwrap();
    assert!(open(site.path()).err().unwrap().to_string().contains("format version 3"));
}

#[test]
fn nothing_is_written_after_a_failed_sync() {
    let site = create();
    // The first three syncs are those of opening.
    let disk: FaultyDisk = "eio@sync:4".parse().unwrap();
    let store = LocalStore::open(site.path(), Arc::new(disk), u64::MAX).unwrap();
    put(&store, 1).unwrap();
    assert!(store.sync().is_err() && store.sync().is_err() && put(&store, 2).is_err());
}

#[test]
fn sled_keeps_the_contract() {
    let site = create();
    contract::check(&open(site.path()).unwrap());
}
