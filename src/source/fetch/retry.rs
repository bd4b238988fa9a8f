//! Sending an S3 request again, when the store is busy or drops the connection.
//!
//! The S3 client would not send a create twice. Repeating a create is safe here: a writer whose
//! create is refused reads the file, and recognises its own write.

use std::time::Duration;

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use reqwest::StatusCode;

/// The most that one request's pauses add up to. The last try still gets a part of the store's
/// deadline of 5 s.
pub(super) const PATIENCE: Duration = Duration::from_millis(3500);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct RetryingConnector;

impl HttpConnector for RetryingConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Retrying(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct Retrying(HttpClient);

#[async_trait]
impl HttpService for Retrying {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let mut left = PATIENCE;
        let mut usual_pause = FIRST_PAUSE;
        loop {
            let outcome = self.0.execute(request.clone()).await;
            if left.is_zero() || !may_pass(&outcome) {
                return outcome;
            }
            let pause = usual_pause.mul_f64(rand::random_range(0.5..1.0)).min(left);
            tokio::time::sleep(pause).await;
            left -= pause;
            usual_pause = (2 * usual_pause).min(LONGEST_PAUSE);
        }
    }
}

/// Whether `outcome` is a failure that may be over in a moment. A failure to connect is not: the
/// store is down, and its callers should hear so at once.
fn may_pass(outcome: &Result<HttpResponse, HttpError>) -> bool {
    match outcome {
        Ok(reply) => match reply.status() {
            StatusCode::NOT_IMPLEMENTED | StatusCode::INSUFFICIENT_STORAGE => false,
            status => status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
        },
        Err(error) => {
            matches!(
                error.kind(),
                HttpErrorKind::Request | HttpErrorKind::Interrupted | HttpErrorKind::Unknown
            )
        }
    }
}
