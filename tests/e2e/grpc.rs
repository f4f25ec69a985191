//! The typed RPCs, health and reflection.

use std::os::unix::ffi::OsStringExt;

use arcd_proto::v1::event::Event;
use arcd_proto::v1::hsm_client::HsmClient;
use arcd_proto::v1::{self};
use tonic::{Response, Streaming};

use crate::support::*;

fn tree(site: &Site) -> v1::Selection {
    v1::Selection {
        names: vec![site.path("data").into_os_string().into_vec()],
        recurse: true,
        ..Default::default()
    }
}

/// The exit code and the number of data sets done.
async fn outcome(response: Result<Response<Streaming<v1::Event>>, tonic::Status>) -> (u32, u64) {
    let mut events = response.unwrap().into_inner();
    loop {
        if let Some(Event::Done(done)) = events.message().await.unwrap().unwrap().event {
            assert!(events.message().await.unwrap().is_none());
            return (done.code, done.totals.unwrap().done);
        }
    }
}

#[tokio::test]
async fn the_typed_rpcs_run_the_cycle_and_page_the_listings() {
    let site = Site::running();
    (0..25).for_each(|seed| site.write(format!("data/{seed:02}"), prose(seed, 100)));
    let before = site.snapshot("data");
    let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
    let selection = || Some(tree(&site));

    assert_eq!(
        outcome(
            client.backup(v1::BackupRequest { selection: selection(), ..Default::default() }).await
        )
        .await,
        (0, 25)
    );
    let migrate = v1::MigrateRequest {
        selection: selection(),
        level: v1::Level::Ml2.into(),
        ..Default::default()
    };
    assert_eq!(outcome(client.migrate(migrate.clone()).await).await, (0, 25));

    let (mut request, mut pages) =
        (v1::ListRequest { page_size: 10, ..Default::default() }, Vec::new());
    while pages.is_empty() || !request.page_token.is_empty() {
        let page = client.list_migrated(request.clone()).await.unwrap().into_inner();
        request.page_token = page.next_page_token;
        pages.push(page.data_sets);
    }
    assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), [10, 10, 5]);
    let last = pages[2][4].copy.clone().unwrap();
    assert_eq!(
        (last.tier.as_str(), &last.digest[..]),
        ("ML2", &blake3::hash(&prose(24, 100)).as_bytes()[..])
    );
    assert_eq!(
        client.list_versions(v1::ListRequest::default()).await.unwrap().into_inner().versions.len(),
        25
    );
    let volumes =
        client.list_volumes(v1::ListVolumesRequest::default()).await.unwrap().into_inner().volumes;
    assert!(volumes.iter().any(|volume| volume.role == "ML2" && volume.copies == 25));

    assert_eq!(
        outcome(
            client.recall(v1::RecallRequest { selection: selection(), ..Default::default() }).await
        )
        .await,
        (0, 25)
    );
    outcome(client.migrate(migrate).await).await;
    assert_eq!(
        outcome(
            client.delete(v1::DeleteRequest { selection: selection(), ..Default::default() }).await
        )
        .await,
        (0, 25)
    );
    assert_eq!(
        outcome(
            client
                .recover(v1::RecoverRequest { selection: selection(), ..Default::default() })
                .await
        )
        .await,
        (0, 25)
    );
    assert_eq!(site.snapshot("data"), before);

    let keep = Some(v1::alter_request::Keep::Versions(4));
    assert_eq!(
        outcome(
            client
                .alter(v1::AlterRequest { selection: selection(), keep, ..Default::default() })
                .await
        )
        .await,
        (0, 25)
    );
    let unsaid = v1::DeleteVersionsRequest { selection: selection(), ..Default::default() };
    assert_eq!(outcome(client.delete_versions(unsaid.clone()).await).await, (12, 0));
    assert_eq!(
        outcome(client.delete_versions(v1::DeleteVersionsRequest { all: true, ..unsaid }).await)
            .await,
        (0, 25)
    );
}

#[tokio::test]
async fn a_queued_request_is_listed_and_cancelled() {
    let site = Site::running();
    site.ok("HOLD BACKUP");
    let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
    outcome(
        client
            .backup(v1::BackupRequest {
                selection: Some(tree(&site)),
                no_wait: true,
                ..Default::default()
            })
            .await,
    )
    .await;
    let requests = client
        .list_requests(v1::ListRequestsRequest::default())
        .await
        .unwrap()
        .into_inner()
        .requests;
    assert_eq!(
        (requests.len(), requests[0].function.as_str(), requests[0].running),
        (1, "BACKDS", false)
    );
    assert_eq!(
        outcome(client.cancel(v1::CancelRequest { requests: vec![requests[0].number] }).await)
            .await,
        (0, 0)
    );
    site.ok("QUERY REQUEST").says("ARC0166I");
}

#[tokio::test]
async fn a_waiting_caller_gets_progress() {
    let site = Site::running();
    (0..5).for_each(|index| site.write(format!("data/{index}"), "x"));
    let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
    // A migration always lasts its settling time, which is longer than the interval of progress.
    let request = v1::MigrateRequest { selection: Some(tree(&site)), ..Default::default() };
    let (mut events, mut progress) = (client.migrate(request).await.unwrap().into_inner(), 0);
    while let Some(event) = events.message().await.unwrap() {
        progress += u32::from(matches!(event.event, Some(Event::Progress(_))));
    }
    assert!(progress > 0);
}

#[tokio::test]
async fn health_and_reflection_answer() {
    use tonic_health::pb::HealthCheckRequest;
    use tonic_health::pb::health_check_response::ServingStatus;
    use tonic_health::pb::health_client::HealthClient;
    use tonic_reflection::pb::v1::ServerReflectionRequest;
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
    let site = Site::running();
    let channel = arcd_cli::link::connect(&site.path("site")).await.unwrap();
    let health = HealthClient::new(channel.clone())
        .check(HealthCheckRequest { service: "arcd.v1.Hsm".into() })
        .await;
    assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let answers =
        ServerReflectionClient::new(channel).server_reflection_info(tokio_stream::once(list)).await;
    assert!(format!("{:?}", answers.unwrap().into_inner().message().await).contains("arcd.v1.Hsm"));
}

#[tokio::test]
async fn the_catalog_rpcs_write_nothing_of_a_stream_that_breaks_off() {
    let site = Site::running();
    let mut client = HsmClient::new(arcd_cli::link::connect(&site.path("site")).await.unwrap());
    let put = |name: &str, end| {
        let header = Some(v1::PutHeader { name: name.into(), ..Default::default() });
        tokio_stream::iter([v1::PutRequest { header, data: b"alpha".into(), end }])
    };
    client.put(put("A.CUT", false)).await.unwrap_err();
    client.allocate(v1::AllocateRequest { name: "A.ONE".into(), allocation: None }).await.unwrap();
    client.put(put("A.ONE", true)).await.unwrap();
    assert_eq!(
        client.put(put("A.ONE", true)).await.unwrap_err().code(),
        tonic::Code::AlreadyExists
    );
    client.put(put("A.TWO", true)).await.unwrap();
    client
        .rename(v1::RenameRequest { name: "A.ONE".into(), new_name: "B.ONE".into() })
        .await
        .unwrap();
    let page = v1::ListCatalogRequest { after: "A.TWO".into(), ..Default::default() };
    let listed = client.list_catalog(page).await.unwrap().into_inner().data_sets;
    assert_eq!(
        listed.iter().map(|set| (&set.name[..], set.size_bytes)).collect::<Vec<_>>(),
        [("B.ONE", 5)]
    );
    let mut chunks =
        client.get(v1::GetRequest { name: "B.ONE".into(), text: 0 }).await.unwrap().into_inner();
    assert_eq!(chunks.message().await.unwrap().unwrap().data, b"alpha");
    let selection = Some(v1::Selection { names: vec![b"A.*".into()], ..Default::default() });
    assert_eq!(
        outcome(client.scratch(v1::ScratchRequest { selection, ..Default::default() }).await).await,
        (0, 1)
    );
    assert!(!site.exists("sets/A.CUT") && site.litter().is_empty());
}
