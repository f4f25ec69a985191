//! LIST SNAPSHOTS, BROWSE, COMPARE, FIND and GET.

use crate::support::*;

fn two_snapshots() -> (Site, [String; 2]) {
    let site = Site::running();
    for path in ["data/same", "data/edited", "data/d/gone", "data/d/deep/mode", "data/skip.tmp"] {
        site.write(path, path);
    }
    let first = site.snap("TAG(first) EXCLUDE(*.tmp)");
    site.write("data/edited", "anew");
    site.write("data/d/new", "new");
    site.remove("data/d/gone");
    set_mode(&site.path("data/d/deep/mode"), 0o600);
    let second = site.snap("EXCLUDE(*.tmp)");
    (site, [first, second])
}

#[test]
fn snapshots_are_listed_oldest_first_by_path_and_by_tag() {
    let (site, ids) = two_snapshots();
    site.write("sets/A.B", "a");
    site.ok("BACKVOL VOLUMES(SETS01)");
    assert_eq!(site.paths("snapshot", "LIST SNAPSHOTS"), ["data", "data", "sets"]);
    assert_eq!(site.column("snapshot", "id", "LIST SNAPSHOTS ./data/d"), ids);
    assert_eq!(site.column("snapshot", "id", "snapshots ./data --tag first"), ids[..1]);
    let row = &site.rows("snapshot", "LIST SNAPSHOTS")[0];
    assert_eq!(
        (&row["files"], &row["excluded"], &row["complete"]),
        (&4.into(), &1.into(), &true.into())
    );
    site.hsend("LIST SNAPSHOTS /nowhere").exits(8);
}

#[test]
fn browse_shows_a_directory_as_it_was_with_what_was_left_out() {
    let (site, [first, _]) = two_snapshots();
    let browse = format!("BROWSE ./data SNAPSHOT({})", &first[..6]);
    assert_eq!(site.paths("entry", &browse), ["data/d", "data/edited", "data/same"]);
    assert_eq!(site.paths("omission", &browse), ["data/skip.tmp"]);
    assert_eq!(
        site.paths("entry", "ls ./data/d --snapshot previous --recurse"),
        ["data/d/deep", "data/d/deep/mode", "data/d/gone"]
    );
    assert_eq!(site.column("entry", "size_bytes", "BROWSE ./data/edited"), ["4"]);
    site.hsend("BROWSE ./data/d/gone").exits(8).says("FIND tells");
    site.hsend("BROWSE ./data SNAPSHOT(ffffffffffff)").exits(8).says("there is no snapshot");
    site.hsend("BROWSE ./data SNAPSHOT(2001-01-01)").exits(8).says("no snapshot that early");
}

#[test]
fn compare_goes_from_one_snapshot_to_another_or_to_the_live_tree() {
    let (site, [first, second]) = two_snapshots();
    let forward = [
        "added data/d/new",
        "modified data/d/deep/mode",
        "modified data/edited",
        "removed data/d/gone",
    ];
    assert_eq!(site.changes(&format!("COMPARE ./data SNAPSHOT({first}) WITH({second})")), forward);
    assert_eq!(site.changes(&format!("COMPARE ./data SNAPSHOT({first})")), forward);
    assert_eq!(
        site.changes(&format!("COMPARE ./data/d SNAPSHOT({second}) WITH({first})")),
        ["added data/d/gone", "modified data/d/deep/mode", "removed data/d/new"]
    );

    // Neither migration nor recall is a change, and nor is an excluded file.
    site.write("data/other.tmp", "x");
    site.ok("HMIGRATE ./data/same ./data/edited");
    site.ok("HRECALL ./data/edited");
    assert_eq!(site.changes("diff ./data"), [""; 0]);
    site.hsend("COMPARE ./data/typo").exits(8);
    site.rename("data/.arcd-volume", "label");
    site.hsend("COMPARE ./data").exits(8).lacks("removed");
}

#[test]
fn find_gives_each_state_of_a_name_with_its_snapshots() {
    let (site, [first, second]) = two_snapshots();
    assert_eq!(site.column("found", "last", "FIND edit*"), [first.clone(), second]);
    assert_eq!(site.column("found", "snapshots", "find same ./data"), ["2"]);
    assert_eq!(site.column("found", "last", "find d/g*"), [first]);
    site.hsend("find same ./data/d").exits(4);
}

#[test]
fn get_writes_an_old_file_and_nothing_else() {
    let (site, [first, _]) = two_snapshots();
    assert_eq!(site.ok(&format!("GET ./data/edited SNAPSHOT({first})")).text, "data/edited");
    site.sh("truncate -s 5M data/sparse; echo end >> data/sparse; hsend backup data; hsend cat data/sparse --snapshot latest | cmp - data/sparse");
    site.hsend("GET ./data/d SNAPSHOT(LATEST)").exits(8).says("add TAR");
    site.hsend("GET ./data/d/gone SNAPSHOT(LATEST) FILE(./got)").exits(8);
    assert!(!site.exists("got"));
}

#[test]
fn a_tar_stream_unpacks_to_the_same_tree() {
    let site = Site::running();
    site.write(format!("data/t/{}/file", "long".repeat(50)), noise(1, 3_000_000));
    site.sh("cd data/t; mkdir empty; echo a > a; ln a b; ln -s ../x/./y link; mkfifo fifo; chmod 750 empty; echo m > moved");
    let before = site.snapshot("data/t");
    site.snap("");
    site.sh("mkdir out; hsend cat data/t --snapshot latest --tar | tar -xpf - -C out");
    assert_eq!(site.snapshot("out/t"), before);

    site.ok("HBDELETE ./data/t/moved ALL");
    site.hsend("GET ./data/t SNAPSHOT(LATEST) TAR FILE(./t.tar)")
        .exits(4)
        .says("moved is left out");
}

#[test]
fn the_typed_calls_do_what_the_commands_do() {
    use arcd_proto::v1;
    use tokio_stream::StreamExt;

    async fn all<T>(reply: Result<tonic::Response<tonic::Streaming<T>>, tonic::Status>) -> Vec<T> {
        reply.unwrap().into_inner().map(Result::unwrap).collect().await
    }
    let code = |events: Vec<v1::Event>| match events.last().and_then(|last| last.event.clone()) {
        Some(v1::event::Event::Done(done)) => done.code,
        other => panic!("{other:?}"),
    };
    let (site, [first, second]) = two_snapshots();
    let path = |relative: &str| site.path(relative).into_os_string().into_encoded_bytes();
    let selection =
        Some(v1::Selection { names: vec![path("data")], recurse: true, ..Default::default() });
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut client = arcd_cli::link::Address::of_site(site.path("site"))
            .connect_to_snapshots()
            .await
            .unwrap();
        assert_eq!(all(client.list(v1::ListSnapshotsRequest::default()).await).await[1].id, second);
        let sizes = client.sizes(v1::ListSnapshotsRequest::default()).await.unwrap().into_inner();
        assert!(sizes.snapshots.len() == 2 && sizes.stored_bytes > 0 && sizes.logical_bytes > 0);
        assert_eq!(
            all(client
                .browse(v1::BrowseSnapshotRequest { path: path("data/d"), ..Default::default() })
                .await)
            .await
            .len(),
            2
        );
        assert_eq!(
            all(client
                .compare(v1::CompareRequest {
                    path: path("data"),
                    snapshot: first.clone(),
                    with: None
                })
                .await)
            .await
            .len(),
            4
        );
        assert_eq!(
            all(client.find(v1::FindRequest { pattern: "gone".into(), path: Vec::new() }).await)
                .await[0]
                .snapshots,
            1
        );

        let recover = Some(v1::RecoverRequest {
            selection: selection.clone(),
            replace: true,
            ..Default::default()
        });
        let request = v1::RecoverSnapshotRequest {
            recover,
            snapshot: Some(first.clone()),
            mirror: true,
            display: false,
        };
        assert_eq!(code(all(client.recover(request).await).await), 0);
        assert!(site.exists("data/d/gone") && !site.exists("data/d/new"));

        let (backup, options) = (
            Some(v1::BackupRequest { selection, ..Default::default() }),
            Some(v1::TreeOptions { tag: "typed".into(), ..Default::default() }),
        );
        assert_eq!(
            code(all(client.backup(v1::BackupTreesRequest { backup, options }).await).await),
            0
        );
        let hold = v1::ChangeSnapshotRequest {
            id: first.clone(),
            action: v1::change_snapshot_request::Action::Hold.into(),
        };
        assert_eq!(code(all(client.change(hold).await).await), 0);
        for (last, expected) in [(0, 12), (1, 0)] {
            let request = v1::ExpireSnapshotsRequest {
                keep: Some(v1::Keep { last, ..Default::default() }),
                execute: true,
                ..Default::default()
            };
            assert_eq!(code(all(client.expire(request).await).await), expected);
        }
        let request = v1::ScheduleRequest {
            path: path("data"),
            minute_of_day: Some(90),
            ..Default::default()
        };
        assert_eq!(code(all(client.schedule(request).await).await), 0);

        // A stream that breaks off makes no version.
        let header =
            Some(v1::BackupStreamHeader { path: path("data/stream"), ..Default::default() });
        let unended = v1::BackupStreamRequest { header, data: b"half".into(), end: false };
        client.backup_stream(tokio_stream::iter([unended])).await.unwrap_err();
    });
    assert_eq!(site.column("snapshot", "tag", "LIST SNAPSHOTS"), ["first", "typed"]);
    assert_eq!(site.column("schedule", "at", "SCHEDULE"), ["01:30"]);
}
