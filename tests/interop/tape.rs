//! The kernel's `st` and `sg` drivers in QEMU, with a changer and two drives that tgt emulates.

use std::path::{Path, PathBuf};

use crate::support::{Site, free_port};

/// Where `.ci/run` has `fetch-emulator` unpack it.
fn emulator() -> PathBuf {
    let home = || Path::new(&std::env::var_os("HOME").unwrap()).join(".cache");
    std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("arcd-ci/tape")
}

#[test]
fn arcd_works_through_the_kernels_drivers_and_mt_reads_its_labels() {
    let (site, scripts) =
        (Site::empty(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop/tape"));
    assert!(
        emulator().join("vmlinuz").exists(),
        "give tests/interop/tape/fetch-emulator {}",
        emulator().display()
    );
    let mut guest = site.command(scripts.join("run-guest"));
    guest.arg(emulator()).arg(free_port().to_string()).arg(scripts.join("in-guest"));
    let output =
        guest.args([env!("CARGO_BIN_EXE_arcd"), env!("CARGO_BIN_EXE_hsend")]).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        text.contains("all steps have passed") && text.contains("the script ended with 0"),
        "{text}"
    );
}
