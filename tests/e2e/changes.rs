//! Versions of one large file, which store only the chunks that have changed.

use std::collections::BTreeMap;

use crate::support::*;

const MIB: usize = 1 << 20;

fn stored(site: &Site) -> Vec<u64> {
    site.rows("version", "LIST BCDS")
        .iter()
        .map(|row| row["stored_bytes"].as_u64().unwrap() >> 20)
        .collect()
}

fn recovered(site: &Site, version: u64) -> Vec<u8> {
    site.ok(&format!("HRECOVER ./data/f VERSION({version}) NEWNAME(./out) REPLACE"));
    site.read("out")
}

/// A site with two versions of a file of 8 MiB, and those.
fn two_versions(target: &str) -> (Site, [Vec<u8>; 2]) {
    let (site, first) = (Site::running_with("--encrypt"), noise(1, 8 * MIB));
    let mut second = [first.clone(), noise(2, MIB)].concat();
    second.splice(3 * MIB..6 * MIB, noise(3, 7));
    for contents in [&first, &second] {
        site.write("data/f", contents);
        site.ok(&format!("HBACKDS ./data/f {target}"));
    }
    (site, [first, second])
}

#[test]
fn a_version_stores_its_changes_except_on_tape() {
    for (target, is_whole) in
        [("", false), ("TARGET(CLOUD(LOCAL))", false), ("TARGET(TAPE)", true), ("TOTAL", true)]
    {
        let (site, [_, second]) = two_versions(target);
        let sizes = stored(&site);
        assert!(
            sizes[1] == 8 && if is_whole { sizes[0] == 6 } else { sizes[0] <= 3 },
            "{target}: {sizes:?}"
        );
        site.ok("HBDELETE ./data/f VERSIONS(1)");
        assert!(recovered(&site, 2) == second);
        site.ok("HBDELETE ./data/f ALL");
        assert!(site.containers("backup").is_empty());
    }
}

#[test]
fn a_damaged_chunk_is_stored_anew_and_that_heals_every_version() {
    let (site, [first, second]) = two_versions("");
    let base = site
        .containers("backup")
        .into_iter()
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let mut bytes = site.read(&base);
    bytes[MIB / 2] ^= 1;
    site.write(&base, bytes);
    site.hsend("AUDIT MEDIACONTROLS").exits(8).says("that builds on it");
    site.hsend("HRECOVER ./data/f NEWNAME(./out)").exits(8).says("checksum");
    site.ok("HBACKDS ./data/f").says("they are healed");
    site.ok("AUDIT ALL MEDIACONTROLS");
    assert!(
        recovered(&site, 3) == second
            && recovered(&site, 2) == second
            && recovered(&site, 1) == first
    );
}

#[test]
fn damage_to_a_chunk_that_has_been_replaced_does_no_harm() {
    let (site, [_, second]) = two_versions("");
    let base = site.containers("backup").remove(0);
    let mut bytes = site.read(&base);
    bytes[4 * MIB + MIB / 2] ^= 1;
    site.write(&base, bytes);
    site.hsend("AUDIT MEDIACONTROLS").exits(8).lacks("that builds on it");
    assert!(recovered(&site, 2) == second);
}

#[test]
fn an_old_container_of_changes_never_replaces_the_whole_copy() {
    let (site, [_, second]) = two_versions("");
    let stale = site.containers("backup").remove(1);
    let bytes = site.read(&stale);
    site.ok("HBDELETE ./data/f VERSIONS(1)");
    site.ok("FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL(SPILL(TAPE))");
    site.write(&stale, bytes);
    site.rename("site/tape/T00001.aws", "away");
    site.hsend("AUDIT ALL FIX").says("earlier form");
    site.rename("away", "site/tape/T00001.aws");
    assert!(recovered(&site, 2) == second);
}

#[test]
fn extract_joins_a_version_with_its_base() {
    let (site, [_, second]) = two_versions("");
    let mut paths: Vec<_> =
        site.containers("backup").iter().map(|path| path.display().to_string()).collect();
    paths.sort();
    site.arcd(&format!("extract --keys site/keys --to some {}", paths[1]))
        .exits(8)
        .says("give that container too");
    site.arcd(&format!("extract --keys site/keys --to all {}", paths.join(" "))).exits(0);
    assert!(site.read("all/DATA01/f") == second);
}

#[test]
fn random_histories_give_back_every_version() {
    for seed in seeds(3) {
        let mut dice = noise(seed, 1000).into_iter().map(usize::from);
        let mut roll = |sides: usize| dice.next().unwrap() % sides;
        let (mut site, mut model) = (Site::running(), BTreeMap::<u64, Vec<u8>>::new());
        let (mut contents, mut history) = (noise(seed, 6 * MIB), BTreeMap::new());
        for step in 0..24 {
            match roll(12) {
                _ if step % 2 == 0 => {
                    let at = roll(256) * contents.len() / 256;
                    match roll(7) {
                        0 => contents.extend(noise(step, roll(256) << 13)),
                        5 => drop(contents.splice(at..at, noise(step, roll(256)))),
                        6 => contents.rotate_left(at),
                        1 => contents.truncate(at.max(4 * MIB - 1)),
                        _ => contents[at..]
                            .iter_mut()
                            .step_by(MIB)
                            .take(roll(4))
                            .for_each(|byte| *byte = byte.wrapping_add(1)),
                    }
                    site.write("data/f", &contents);
                    site.ok("HBACKDS ./data/f");
                    let newest = site.rows("version", "LIST BCDS").remove(0);
                    history.insert(newest["copy"].to_string(), contents.clone());
                    model.insert(newest["version"].as_u64().unwrap(), contents.clone());
                }
                0..6 if model.len() > 1 => {
                    let version = *model.keys().nth(roll(model.len())).unwrap();
                    site.ok(&format!("HBDELETE ./data/f VERSIONS({version})"));
                    model.remove(&version);
                }
                6 => drop(site.ok("FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL(CLOUD(LOCAL))")),
                7 => drop(site.ok("FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL(SPILL(TAPE))")),
                8 | 9 => {
                    site.stop();
                    site.arcd("rebuild site --from-media").exits(0);
                    site.start();
                    // Deleted versions may be back.
                    let listed = site.rows("version", "LIST BCDS").into_iter();
                    let now: BTreeMap<_, _> = listed
                        .map(|row| {
                            (
                                row["version"].as_u64().unwrap(),
                                history[&row["copy"].to_string()].clone(),
                            )
                        })
                        .collect();
                    assert!(
                        model.values().all(|old| now.values().any(|new| new == old)),
                        "seed {seed}"
                    );
                    model = now;
                }
                _ => {}
            }
        }
        site.ok("AUDIT ALL MEDIACONTROLS");
        model.iter().for_each(|(version, contents)| {
            assert!(recovered(&site, *version) == *contents, "seed {seed}");
        });
        site.ok("HBDELETE ./data/f ALL");
        assert!(site.containers("backup").is_empty(), "seed {seed}");
    }
}

#[test]
fn an_audit_by_name_reads_a_base_that_is_no_version_any_more() {
    let (site, _) = two_versions("");
    site.ok("HBDELETE ./data/f VERSIONS(1)");
    damage(&site.containers("backup")[0], 5000);
    site.hsend("AUDIT MEDIACONTROLS VOLUMES(DATA01)").exits(8).says("DAMAGED");
}
