//! The service `Replicas`.

use arcd_parmlib::request::{Replicate, Work};
use arcd_proto::v1;
use tonic::{Request, Response};

use super::{Reply, Service, Stream};
use crate::commands::Answer;

impl Service {
    /// Queues work that only administrators may ask for.
    fn for_administrators<R: Send + 'static>(
        &self,
        request: Request<R>,
        verb: &'static str,
        convert: fn(R) -> Result<(Work, bool), String>,
    ) -> Response<Stream> {
        self.stream(request, move |call, asked| {
            match convert(asked) {
                _ if !call.caller.is_admin() => call.refuse(verb),
                Ok((work, wait)) => return call.submit(work, wait),
                Err(text) => call.report.not_understood(text),
            }
            Answer::Complete
        })
    }
}

#[tonic::async_trait]
impl v1::replicas_server::Replicas for Service {
    type ReplicateStream = Stream;
    type ScrubStream = Stream;

    async fn replicate(&self, request: Request<v1::ReplicateRequest>) -> Reply<Stream> {
        Ok(self.for_administrators(request, "REPLICATE", |asked| {
            let mut request = Replicate::default();
            request.name = Some(asked.name)
                .filter(|name| !name.is_empty())
                .map(|name| name.parse())
                .transpose()
                .map_err(|why| format!("{why}"))?;
            request.display = asked.display;
            Ok((Work::Replicate(request), !asked.no_wait))
        }))
    }

    async fn scrub(&self, request: Request<v1::ScrubRequest>) -> Reply<Stream> {
        Ok(self.for_administrators(request, "SCRUB", |asked| {
            Ok((Work::Scrub { all: asked.all }, !asked.no_wait))
        }))
    }
}
