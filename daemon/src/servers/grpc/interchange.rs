//! The service `Interchange`.

use arcd_parmlib::dataset::Form;
use arcd_parmlib::names::AbsPath;
use arcd_parmlib::request::{Catalog, Input, Receive, Transmit};
use arcd_proto::v1;
use tonic::{Request, Response, Status};

use super::catalog::{allocation, form, optional, parse};
use super::{Reply, Service, Stream};
use crate::commands::{Answer, catalog};

fn path(bytes: &[u8]) -> Result<AbsPath, Status> {
    AbsPath::new(bytes, None).map_err(|why| Status::invalid_argument(why.to_string()))
}

impl Service {
    fn catalog<R: Send + 'static>(
        &self,
        request: Request<R>,
        verb: &'static str,
        convert: fn(R) -> Result<Catalog, Status>,
    ) -> Response<Stream> {
        self.stream(request, move |call, asked| {
            match convert(asked) {
                Ok(request) => call.conclude(verb, catalog::answer(call, verb, &request)),
                Err(status) => call.report.not_understood(status.message()),
            }
            Answer::Complete
        })
    }
}

#[tonic::async_trait]
impl v1::interchange_server::Interchange for Service {
    type ReceiveStream = Stream;
    type TransmitStream = Stream;

    async fn receive(&self, request: Request<v1::ReceiveRequest>) -> Reply<Stream> {
        Ok(self.catalog(request, "RECEIVE", |asked| {
            let mut request = Receive::new(Input::File(path(&asked.path)?));
            (request.files, request.display, request.allocation) =
                (asked.file_numbers, asked.display, allocation(asked.allocation)?);
            (request.new_name, request.prefix) =
                (optional(&asked.new_name)?, optional(&asked.prefix)?);
            request.code_page = if let Form::Text(page) = form(asked.code_page)? {
                page.number().and(Some(page))
            } else {
                None
            };
            Ok(Catalog::Receive(request.into()))
        }))
    }

    async fn transmit(&self, request: Request<v1::TransmitRequest>) -> Reply<Stream> {
        Ok(self.catalog(request, "TRANSMIT", |asked| {
            let names: Vec<_> =
                asked.names.iter().map(|name| parse(name)).collect::<Result<_, _>>()?;
            if names.is_empty() {
                return Err(Status::invalid_argument("it names no data set"));
            }
            let mut request = Transmit::new(names, path(&asked.path)?);
            (request.tape, request.replace) = (optional(&asked.tape)?, asked.replace);
            Ok(Catalog::Transmit(request))
        }))
    }
}
