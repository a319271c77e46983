//! The HTTP around the filter.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result};
use oxhttp::model::header::{CONNECTION, CONTENT_TYPE, HeaderValue};
use oxhttp::model::{Body, Method, Request, Response, StatusCode};
use oxhttp::{ListeningServer, Server};

const MAX_BODY: u64 = 128 * 1024;

/// Starts serving on the loopback address.
pub fn start(port: u16) -> Result<(SocketAddr, ListeningServer)> {
    // The server does not tell which free port it took, so one is found first.
    let address =
        TcpListener::bind((Ipv4Addr::LOCALHOST, port)).and_then(|probe| probe.local_addr());
    let address = address.with_context(|| format!("cannot listen on port {port}"))?;
    let server = Server::new(respond)
        .bind(address)
        .with_global_timeout(Duration::from_secs(30))
        .with_max_concurrent_connections(256);
    Ok((address, server.spawn()?))
}

fn respond(request: &mut Request<Body>) -> Response<Body> {
    const TEXT: &str = "text/plain; charset=utf-8";
    let (status, kind, body) = match (request.method(), request.uri().path()) {
        (&Method::GET, "/") => {
            (StatusCode::OK, "text/html; charset=utf-8", include_str!("page.html").to_owned())
        }
        (&Method::POST, "/filter") => match filter(request) {
            Ok(json) => (StatusCode::OK, "application/json", json),
            Err((status, cause)) => (status, TEXT, cause),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, "there are only GET / and POST /filter".to_owned()),
    };
    let mut response = Response::new(Body::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

fn filter(request: &mut Request<Body>) -> Result<String, (StatusCode, String)> {
    let mut body = Vec::new();
    // A body that is somewhat too long is read to its end, so that its sender gets to see the refusal.
    let declared = request.body().len().unwrap_or(0);
    if declared <= 64 * MAX_BODY {
        request
            .body_mut()
            .take(64 * MAX_BODY)
            .read_to_end(&mut body)
            .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    }
    if declared.max(body.len() as u64) > MAX_BODY {
        *request.body_mut() = Body::empty();
        request.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        return Err((
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the request is longer than {MAX_BODY} bytes"),
        ));
    }
    let question = serde_json::from_slice(&body)
        .map_err(|error| (StatusCode::BAD_REQUEST, format!("the request is malformed: {error}")))?;
    let answer = crate::answer(question).and_then(|answer| Ok(serde_json::to_string(&answer)?));
    answer.map_err(|error| (StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))
}

#[test]
fn bad_requests_are_refused_and_the_server_goes_on() {
    use std::io::Write;

    let (address, _server) = start(0).unwrap();
    let send = |request: String| {
        let (mut stream, mut response) =
            (std::net::TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    let post = |length: usize, body: &str| {
        format!(
            "POST /filter HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
        )
    };
    let ask = |body: &str| post(body.len(), body);
    let good = r#"{"readings": [[0.1, 5, 7], [0.1, 6, 7]], "process_density": 1, "reading_std_dev": 2, "lag": 1}"#;
    let first = send(ask(good));
    assert!(
        first.starts_with("HTTP/1.1 200") && first.contains(r#""filtered":[[4.99999"#),
        "{first}"
    );

    for (request, status, cause) in [
        ("nonsense\r\n\r\n".to_owned(), "400", ""),
        (ask("{"), "400", "malformed"),
        (ask(&good.replace("0.1", "-1")), "422", "time step"),
        (ask(&good.replace("\"lag\": 1", "\"lag\": 101")), "422", "lag of 100"),
        (ask(&" ".repeat(200_000)), "413", "longer than"),
        (post(1 << 30, ""), "413", "longer than"),
        (ask(good).replace("/filter", "/other"), "404", "POST /filter"),
    ] {
        let response = send(request);
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status}")) && response.contains(cause),
            "{response}"
        );
        assert_eq!(send(ask(good)), first);
    }
}
