//! Hercules' tape utilities read arcd's tapes.

use std::path::Path;

use crate::format::extract;
use crate::support::*;

#[test]
fn hetmap_shows_standard_labels_and_hetget_gives_the_containers() {
    let site = Site::running_with("--tape-size 1MiB");
    site.ok("SETSYS TAPESPANSIZE(0) MIGRATEPREFIX(A) DUPLEX(MIGRATION(Y))");
    for (seed, length) in (0..).zip([300_000, 5, 1_200_000]) {
        site.write(format!("data/{seed}"), noise(seed, length));
    }
    let before = site.snapshot("data");
    (0..3).for_each(|index| drop(site.ok(&format!("HMIGRATE ./data/{index} ML2"))));

    let map = |volser: &str| {
        Output::of(site.command("hetmap").arg("-l").arg(site.tape(volser))).exits(0).lacks("rror")
    };
    map("T00001")
        .says("'VOL1'")
        .says("'T00001'")
        .says("'.HMIGTAPE.DATASET'")
        .says("'EOV1'")
        .says("'32760'");
    map("T00003").says("'T00003'").says("'EOF1'").says("'0002'");
    for (output, volsers) in
        [("originals", ["T00001", "T00003"]), ("alternates", ["T00002", "T00004"])]
    {
        let parts = volsers.map(|volser| {
            Output::of(site.command("hetget").arg(site.tape(volser)).args([volser, "1"]))
                .exits(0)
                .lacks("rror");
            site.read(volser)
        });
        site.write("joined", parts.concat());
        extract(&site, &[Path::new("joined"), Path::new(output)]).exits(0);
        assert_eq!(site.snapshot(&format!("{output}/DATA01")), before);
    }
    site.ok("RECYCLE VOLUME(T00001) EXECUTE");
    map("T00001").says("'VOL1'").lacks("HMIGTAPE");
}
