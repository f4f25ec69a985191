//! The prompt of `hsend`, on a real terminal under tmux.

use crate::support::*;

#[test]
fn the_prompt_completes_keywords_and_paths_and_remembers() {
    let mut site = Site::running();
    site.env.push(("XDG_STATE_HOME".into(), site.path("state").display().to_string()));
    site.write("data/report.txt", "text");
    let tmux = |arguments: &[&str]| {
        Output::of(site.command("tmux").args(["-S", "tmux.sock"]).args(arguments))
    };
    let shows =
        |text: &str| eventually(text, || tmux(&["capture-pane", "-p", "-J"]).text.contains(text));
    tmux(&["new-session", "-d", "-x", "120", "-y", "30", HSEND]).exits(0);
    shows("hsend>");
    tmux(&["send-keys", "hmig", "Tab", " ./data/rep", "Tab", "Enter"]);
    shows("MIGRATE PROCESSING ENDED");
    shows("hsend> HMIGRATE ./data/report.txt");
    tmux(&["send-keys", "Up", "Enter"]);
    shows("ALREADY MIGRATED");
    tmux(&["send-keys", "exit", "Enter"]);
    eventually("hsend has ended", || tmux(&["has-session"]).code != 0);
    assert!(site.text("state/arcd/hsend-history").contains("HMIGRATE ./data/report.txt"));
}
