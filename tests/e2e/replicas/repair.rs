//! Reads that get round damage, and the mending of it.

use std::os::unix::fs::FileExt;

use super::*;

fn wipe(path: &std::path::Path, offset: u64, length: usize) {
    std::fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&vec![0; length], offset)
        .unwrap();
}

#[test]
fn a_read_takes_each_frame_from_a_copy_that_has_it_and_both_are_mended() {
    let site = site_with("--encrypt", IN_A_DIRECTORY);
    site.write("data/a", noise(1, 5 << 20));
    site.ok("HBACKDS ./data/a");
    site.ok("REPLICATE");
    let own = site.containers("backup").remove(0);
    [3, 1_500_000].into_iter().for_each(|offset| damage(&own, offset));
    damage(&site.containers("../usb")[0], 3_500_000);
    site.hsend("HRECOVER ./data/a NEWNAME(./out)").exits(4).says("another copy was read instead");
    assert!(site.read("out") == noise(1, 5 << 20));
    eventually("it is mended", || !own.exists());
    site.ok("REPLICATE");
    site.ok("SCRUB ALL");
}

#[test]
fn the_loss_of_any_one_medium_loses_nothing() {
    for medium in ["site/ml1/*.arc", "site/backup/*.arc", "site/tape/*.aws", "usb/*.arc"] {
        let site = site_with("", &format!("{IN_A_DIRECTORY}required = true\n"));
        let all = fill(&site);
        site.sh(&format!("rm {medium}"));
        assert!(site.hsend("HRECOVER ./data RECURSE NEWDIR(./out)").code <= 4, "{medium}");
        assert_eq!(files(site.snapshot("out")), all);
        site.hsend("AUDIT ALL MEDIACONTROLS FIX");
        eventually("all is mended", || {
            site.hsend("REPLICATE").code == 0 && site.hsend("SCRUB ALL").code == 0
        });
        site.sh("rm usb/*.arc");
        site.ok("HRECALL ./data RECURSE");
        assert_eq!(files(site.snapshot("data")), all);
    }
}

#[test]
fn the_scrub_reads_a_share_each_night_and_reports_what_it_cannot_mend() {
    let site = site_with("", &format!("{IN_A_DIRECTORY}[scrub]\ndays = 2\nbandwidth = \"1GB\"\n"));
    eventually("the first night is over", || site.log().contains("SCRUB ENDING"));
    for seed in 0..4 {
        site.write(format!("data/{seed}"), noise(seed, 100_000));
        site.ok(&format!("HBACKDS ./data/{seed}"));
    }
    site.ok("REPLICATE");
    let (twins, good) = (site.containers("../usb"), site.read(&site.containers("../usb")[3]));
    damage(&twins[3], 5000);
    site.shift_days(1);
    eventually("a share is read", || site.log().matches("SCRUB ENDING").count() == 2);
    assert!(site.read(&twins[3]) != good);
    site.shift_days(2);
    eventually("the rest is read", || site.read(&twins[3]) == good);

    site.wait_until_idle();
    [&twins[0], &site.containers("backup")[0]].iter().for_each(|path| damage(path, 5000));
    site.hsend("SCRUB ALL").exits(8).says("could not be written anew");
    site.hsend("QUERY HEALTH").exits(8).says("neither read nor mend 1");
}

#[test]
fn parity_lets_a_lone_copy_outlive_bad_sectors() {
    let contents = noise(1, 9 << 20);
    for level in ["ML1", "ML2"] {
        let site = site_with("--encrypt", "[parity]\n");
        site.write("data/a", &contents);
        site.ok(&format!("HMIGRATE ./data/a {level}"));
        let path = site.containers("ml1").pop().unwrap_or_else(|| site.tape("T00001"));
        assert!(site.read(&path).len() < contents.len() / 100 * 105);
        if level == "ML1" {
            [(0, 4096), (2 << 20, 200_000), ((8 << 20) + 9000, 4096)]
                .into_iter()
                .for_each(|(offset, length)| wipe(&path, offset, length));
        } else {
            [100_000, 3_000_000, 9_000_000].into_iter().for_each(|offset| damage(&path, offset));
        }
        site.arcd(&format!("extract --keys site/keys --to out {}", path.display())).exits(0);
        site.hsend("HRECALL ./data/a").exits(4).says("its parity has made up");
        assert!(site.read("data/a") == contents && site.read("out/DATA01/a") == contents);
    }
}

#[test]
fn a_sector_may_fail_anywhere_in_a_container_with_parity() {
    let site = site_with("", "[parity]\n");
    (0..60).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 4000)));
    site.ok("HMIGRATE ./data RECURSE");
    let good = site.read(site.containers("ml1").remove(0));
    for (sector, bytes) in good.chunks(4096).enumerate() {
        site.write("broken.arc", &good);
        wipe(&site.path("broken.arc"), sector as u64 * 4096, bytes.len());
        site.arcd(&format!("extract --to out{sector} broken.arc"));
        assert!(
            (0..60)
                .all(|seed| site.read(format!("out{sector}/DATA01/{seed}")) == noise(seed, 4000)),
            "{sector}"
        );
    }
}

#[test]
fn a_replica_of_a_container_with_parity_has_that_too_and_too_much_damage_is_an_error() {
    let site = site_with("", &format!("{IN_A_DIRECTORY}[parity]\npercent = 10\n"));
    site.write("data/a", noise(1, 1 << 20));
    site.ok("HMIGRATE ./data/a");
    site.ok("REPLICATE");
    let both = [site.containers("ml1").remove(0), site.containers("../usb").remove(0)];
    assert!(site.read(&both[0]) == site.read(&both[1]));
    both.iter().for_each(|path| wipe(path, 8192, 500_000));
    site.hsend("HRECALL ./data/a").exits(8).says("damaged");
}
