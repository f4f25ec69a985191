//! Every destruction of a copy or a user's file goes through `daemon/src/archive/destroy`.

use std::path::Path;

/// The calls that destroy, each with the other files that may make it, and why they may.
const CALLS: [(&str, &[(&str, &str)]); 8] = [
    (
        ".remove_migration(",
        &[
            ("markers.rs", "it adds the same record under another name"),
            ("fixcds.rs", "an administrator repairs one record"),
        ],
    ),
    (".remove_image(", &[]),
    ("keys.delete(", &[]),
    ("library.release(", &[]),
    ("library.replace(", &[]),
    ("library.mend(", &[]),
    ("library.relabel(", &[]),
    (
        ".unlink(",
        &[
            ("marker.rs", "it removes markers, and hidden files that arcd has made"),
            ("names.rs", "a program removes its own file through a mount"),
            ("members.rs", "a user deletes a member"),
            ("release.rs", "it removes markers and emptied directories"),
            ("crash_recovery.rs", "it removes emptied directories"),
            ("entry.rs", "it passes calls on to the disk"),
            ("machine.rs", "it is the simulated disk"),
        ],
    ),
];

#[test]
fn only_the_module_that_demands_the_proofs_destroys() {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("daemon/src");
    let (mut strays, mut inside) = (Vec::new(), String::new());
    for file in walkdir::WalkDir::new(sources)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
    {
        let text: String =
            std::fs::read_to_string(file.path()).unwrap().split_whitespace().collect();
        if file.path().iter().any(|part| part == "destroy") {
            inside.push_str(&text);
            continue;
        }
        for (call, others) in CALLS {
            if text.contains(call) && !others.iter().any(|(name, _)| file.path().ends_with(name)) {
                strays.push(format!("{} has {call}", file.path().display()));
            }
        }
    }
    assert!(strays.is_empty(), "{strays:#?}");
    assert!(CALLS.iter().all(|(call, _)| inside.contains(call)), "a call has another name now");
}
