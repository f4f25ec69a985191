//! `arcd simulate`: power cuts and failing calls against a model.

use crate::support::*;

fn simulate(arguments: &str) -> Output {
    let mut site = Site::empty();
    // The simulation keeps its own account of what is durable, so real syncs only cost time.
    site.env.extend(
        std::path::Path::new("/dev/shm").is_dir().then(|| ("TMPDIR".into(), "/dev/shm".into())),
    );
    site.arcd(&format!("simulate {arguments}"))
}

#[test]
fn hundreds_of_power_cuts_lose_nothing_and_leak_nothing() {
    let output = simulate("--seeds 8").exits(0);
    assert!(output.text.split(' ').next().unwrap().parse::<u32>().unwrap() > 200);
}

#[test]
fn it_fails_without_any_one_kind_of_sync() {
    for kind in [
        "journal", "journal/", "data", "data/", "ml1", "ml1/", "backup", "backup/", "tape", "tape/",
    ] {
        println!("{kind}");
        simulate(&format!("--seeds 200 --threads 2 --skip-sync {kind}"))
            .exits(8)
            .says("\n  after ");
    }
}
