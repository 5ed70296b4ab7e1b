//! The same command lines through curl over TCP and `sidekick fetch`, to one caddy. Ours run over
//! HTTP/3, and again over TCP with the server's HTTP/3 turned off.

use std::fs;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use crate::site::*;

const CADDYFILE: &str = r#"{
    admin off
    auto_https off
    servers {
        protocols PROTOCOLS
        # This Caddy does not learn the server name of a QUIC connection.
        strict_sni_host insecure_off
    }
}
https://localhost:MUTUAL {
    bind 127.0.0.1
    tls ../cert.pem ../key.pem {
        client_auth {
            mode require_and_verify
            trusted_ca_cert_file ../cert.pem
        }
    }
    respond welcome
}
http://localhost:PLAIN {
    bind 127.0.0.1
    respond "plain [{header.authorization}] [{header.cookie}]"
}
https://localhost:PORT, https://127.0.0.1:PORT, https://localhost:OTHER {
    bind 127.0.0.1
    tls ../cert.pem ../key.pem
    header -date
    respond /echo "{method} {uri} [{header.content-type}] [{header.x-a}] {http.request.body}"
    respond /up/* "{method} {uri} {http.request.body}"
    respond /agent "[{header.user-agent}] [{header.accept}]"
    respond /who "[{header.authorization}] [{header.cookie}] [{header.x-a}]"
    respond /busy "later" 503
    # Reads the body first, for curl can fail on an HTTP/2 answer that comes before its end.
    vars /30* read {http.request.body}
    vars /asks read {http.request.body}
    redir /301 /echo 301
    redir /303 /echo 303
    redir /307 /echo 307
    redir /a/b ../text 302
    redir /loop /loop 302
    redir /home /who 302
    redir /host https://127.0.0.1:PORT/who 302
    redir /port https://localhost:OTHER/who 302
    respond /from "[{header.referer}]"
    respond /jar/* "[{header.cookie}]"
    respond /asks "[{header.accept}] [{header.if-modified-since}] [{header.if-unmodified-since}] [{header.if-none-match}]"
    redir /refer /from 302
    redir /login /jar/a/b 302
    redir /plain http://localhost:PLAIN/who 302
    header /login +set-cookie "a=1; Path=/"
    header /login +set-cookie "bb=2; Path=/jar/a; Secure; HttpOnly; Expires=Wed, 01-Jan-2200 00:00:00 GMT"
    header /login +set-cookie "c=3; Domain=other.test"
    header /jar/set +set-cookie "d=4"
    header /jar/set +set-cookie "old=; Path=/; Max-Age=0"
    header /named* content-disposition `attachment; filename="../a b.txt"`
    header /taken content-disposition "attachment; filename=start"
    respond /named* "named"
    respond /taken "taken"
    respond /gone "gone" 410
    header /wait retry-after 100
    respond /wait "wait" 429
    header /bad content-encoding gzip
    respond /bad "this is not what gzip writes"
    encode /long.txt gzip
    root * ../root
    file_server
}"#;

/// Arguments, separated by `|`, and the exit code. Each runs in a folder of its own that holds
/// `in`, `fields`, `start`, `cookies` and `tag`, with `in` as its standard input.
const CASES: &[(&str, i32)] = &[
    ("URL/file", 0),
    ("URL/absent", 0),
    ("-f|URL/absent", 22),
    ("-sSfv|URL/text", 0),
    ("-o|out|URL/file", 0),
    ("-o|ré su%mé|URL/text|-w|%{filename_effective}", 0),
    ("-o|/dev/full|URL/file", 23),
    ("-O|URL/text?query", 0),
    ("-O|URL/50%25%20%C3%A9.txt", 0),
    ("-O|URL/", 23),
    ("URL/50%25%20é.txt", 0),
    ("URL/a/../text", 0),
    ("-O|-o|second|URL/text|URL/file|URL/text", 0),
    ("-f|URL/absent|URL/text", 0),
    ("-f|URL/text|URL/absent", 22),
    ("-T|in|URL/up/", 0),
    ("-T|-|URL/echo", 0),
    ("-T|in|-T|start|URL/up/|URL/up/", 0),
    ("-T|absent|URL/echo", 26),
    ("-d|a=1|-d|@in|--data-binary|@in|URL/echo", 0),
    ("--data-binary|@-|URL/echo", 0),
    (
        "-X|PATCH|-d|{}|-H|Content-Type: application/json|URL/echo",
        0,
    ),
    ("-H|X-A: 1|-H|X-A: é|-H|Connection: keep-alive|URL/echo", 0),
    ("-H|@fields|URL/echo", 0),
    ("-H|Accept:|-A|agent/1 (x)|URL/agent", 0),
    ("-A||URL/agent", 0),
    ("-u|me:pä:ss|URL/who", 0),
    ("-i|URL/text", 0),
    ("-I|URL/text", 0),
    ("-iL|URL/a/b", 0),
    ("URL/301|-w|%{redirect_url}", 0),
    (
        "-L|-d|a|URL/301|-w|%{num_redirects} %{url_effective} %{method}",
        0,
    ),
    ("-L|-d|a|URL/303", 0),
    ("-L|-d|a|URL/307", 0),
    ("-L|-T|in|URL/307", 0),
    ("-L|-X|POST|-d|a|URL/301", 0),
    ("-L|URL/loop", 47),
    ("-L|-u|me:pw|-H|Cookie: c=1|-H|X-A: 1|URL/home", 0),
    ("-L|-u|me:pw|-H|Cookie: c=1|-H|X-A: 1|URL/host", 0),
    ("-L|-H|Authorization: Bearer t|-H|Cookie: c=1|URL/port", 0),
    ("-r|2-5|URL/text", 0),
    ("-r|-3|URL/text", 0),
    ("-f|-r|99-|URL/text", 22),
    ("-C|-|-o|start|URL/text", 0),
    ("-C|-|-o|new|URL/text", 0),
    ("-C|4|URL/text", 0),
    ("-C|10|URL/text", 0),
    ("-f|-C|10|URL/text", 22),
    ("-C|-|-o|start|URL/who", 33),
    ("--retry|1|URL/busy", 0),
    ("--retry|1|-f|URL/busy", 22),
    ("--retry|1|-o|out|URL/busy", 0),
    (
        "URL/text|-w|%{size_download}\\t%{content_type} %header{etag} 5%% %{exitcode}\\n",
        0,
    ),
    (
        "-d|abc|URL/echo|-w|%{size_upload} %{remote_ip} %{remote_port} %{scheme}",
        0,
    ),
    ("--cacert|../other.pem|URL/text", 60),
    ("--cacert|../other.pem|-k|URL/text", 0),
    ("--cacert|absent|URL/text", 77),
    ("--resolve|localhost:PORT:127.0.0.1|-4|URL/text", 0),
    ("--resolve|localhost:PORT:127.0.0.2|URL/text", 7),
    ("-6|URL/text", 7),
    ("-m|0.3|https://127.0.0.1:SILENT/", 28),
    ("--connect-timeout|0.3|https://127.0.0.1:SILENT/", 28),
    ("https://127.0.0.1:99999/", 3),
    ("--frobnicate|URL/text", 2),
    ("-o|start|-H|If-None-Match: *|URL/text", 0),
    ("-o|new|-H|If-None-Match: *|URL/text", 0),
    ("URL/text|URL/text|URL/absent|-w|%{num_connects}", 0),
    ("-Z|-O|-O|-o|third|URL/text|URL/file|URL/text", 0),
    // One at a time, since the statuses are printed in the order in which transfers end.
    ("-Zf|--parallel-max|1|-O|-O|URL/absent|URL/text", 22),
    ("-L|-u|me:pw|-H|Cookie: c=1|URL/plain", 0),
    ("http://localhost:PLAIN/|-w|%{scheme} %{http_version}", 0),
    ("-D|heads|URL/text|URL/long.txt", 0),
    ("-D|-|-L|URL/a/b", 0),
    ("-D|-|-o|out|URL/text", 0),
    ("-fD|heads|URL/absent", 22),
    ("-e|http://a.test/|URL/from", 0),
    ("-L|-e|http://a.test/|URL/refer", 0),
    ("-L|-e|;auto|URL/refer", 0),
    ("-b|a=1; b=2|URL/who", 0),
    ("-b|a=1|-b|b=2|URL/who", 0),
    ("-b|cookies|URL/jar/a|URL/who", 0),
    ("-j|-b|cookies|URL/jar/a", 0),
    ("-b|absent|-L|URL/login", 0),
    ("-L|URL/login", 0),
    ("-c|jar|-L|URL/login|URL/jar/ab", 0),
    ("-b|cookies|-b|z=9|-c|cookies|URL/jar/set|URL/jar/x", 0),
    ("-c|-|URL/jar/set", 0),
    ("-F|a=1|-F|b=@in|-F|c=<start|URL/echo", 0),
    (
        "-F|a=@in;type=text/x;charset=utf-8;filename=é \"q\".png|URL/echo",
        0,
    ),
    (
        "-F|a=@../root/long.txt|-F|b=\"x;y\";type=a/b;headers=X-A: 1|URL/echo",
        0,
    ),
    ("--form-string|a=@in;b|-F|b=@-|URL/echo", 0),
    ("-L|-F|a=@in|URL/307", 0),
    ("-F|a=@absent|URL/echo", 26),
    ("-G|-d|a=1|-d|b|URL/echo?c", 0),
    ("-G|--data-urlencode|a=é y+1|URL/echo", 0),
    ("-GI|-d|a|URL/text", 0),
    (
        "--data-urlencode|a=é &~|--data-urlencode|=b=|--data-urlencode|c@in|--data-urlencode|@start|--data-urlencode|d e|URL/echo",
        0,
    ),
    ("--data-raw|@in|URL/echo", 0),
    ("--json|{\"a\":|--json|1}|URL/echo", 0),
    ("--json|@in|-H|Content-Type: a/b|URL/echo", 0),
    ("--json|1|URL/asks", 0),
    ("-z|Jan 2 2001 03:04:05 +0100|URL/asks", 0),
    ("-z|-20010102|URL/asks", 0),
    ("-z|nonsense|URL/asks", 0),
    ("-z|1 Jan 2000|-o|start|URL/text", 0),
    ("-z|start|-o|start|URL/text", 0),
    ("-z|-1 Jan 2000|URL/text", 0),
    ("-R|-O|URL/text", 0),
    ("-OJ|URL/named", 0),
    ("-OJ|--output-dir|a/b|--create-dirs|URL/named", 0),
    ("-OJ|URL/named/", 0),
    ("-OJ|URL/text", 0),
    ("-OJ|URL/taken", 23),
    ("--create-dirs|-o|a/b/c|URL/text", 0),
    ("--output-dir|a|--create-dirs|-o|b|-O|URL/text|URL/file", 0),
    ("--remote-name-all|URL/text|URL/file", 0),
    ("-#|-o|out|URL/file", 0),
    ("--no-progress-meter|URL/text", 0),
    ("--compressed|URL/long.txt|URL/text", 0),
    ("--compressed|-I|URL/text", 0),
    ("--compressed|URL/bad", 61),
    ("URL/bad", 0),
    ("--fail-with-body|URL/gone", 22),
    ("--fail-with-body|-o|out|URL/gone", 22),
    ("--fail-with-body|URL/text", 0),
    ("--fail-with-body|-f|URL/text", 2),
    (
        "--retry|1|--retry-delay|1|--retry-all-errors|--fail-with-body|URL/gone",
        22,
    ),
    ("--retry|9|--retry-max-time|5|URL/wait", 0),
    ("--limit-rate|30M|URL/file", 0),
    ("-y|30|-Y|1|URL/file", 0),
    (
        "--cert|../cert.pem|--key|../key.pem|https://localhost:MUTUAL/",
        0,
    ),
    (
        "--cert|absent|--key|../key.pem|https://localhost:MUTUAL/",
        58,
    ),
    (
        "--cert|../other.pem|--key|../key.pem|https://localhost:MUTUAL/",
        58,
    ),
    ("--etag-save|saved|URL/text", 0),
    ("--etag-save|tag|URL/who", 0),
    ("--etag-compare|tag|URL/asks", 0),
    ("--etag-compare|new|--etag-save|new|-O|URL/text", 0),
    ("--etag-compare|star|-o|start|URL/text", 0),
];

/// The server's files are from this long after 1970.
const FILE_TIME: Duration = Duration::from_secs(1_000_000_000);

#[derive(Debug, PartialEq)]
struct Outcome {
    exit: Option<i32>,
    status: String,
    output: Vec<u8>,
    /// Each file's path and bytes, and whether it has the server's time.
    files: Vec<(String, Vec<u8>, bool)>,
}

#[test]
fn over_http3_output_files_and_exit_codes_are_curls() {
    compare("--http3 --http3-only", "", "h1 h2 h3");
}

#[test]
fn over_tcp_output_files_and_exit_codes_are_curls() {
    compare("--http3", "--http1.1", "h1 h2");
}

fn compare(our_flags: &str, curls_flags: &str, protocols: &str) {
    let site = Site::new();
    site.write("root/text", "0123456789");
    site.write("root/long.txt", "0123456789".repeat(100));
    site.write("root/50% é.txt", "odd");
    let text = fs::File::open(site.path("root/text")).unwrap();
    text.set_modified(UNIX_EPOCH + FILE_TIME).unwrap();
    site.write("other.pem", Site::new().read("cert.pem"));
    let [port, other, plain, mutual] = [(); 4].map(|()| both_protocols()).map(|(.., port)| port);
    let (_tcp, _udp, silent) = both_protocols();
    let fill = |text: &str| {
        (text
            .replace("URL", "https://localhost:PORT")
            .replace("PORT", &port))
        .replace("OTHER", &other)
        .replace("MUTUAL", &mutual)
        .replace("PLAIN", &plain)
        .replace("SILENT", &silent)
    };
    let config = fill(CADDYFILE).replace("PROTOCOLS", protocols);
    let _caddy = start_caddy(&site, &config);
    for port in [&port, &other] {
        eventually(|| TcpStream::connect(format!("127.0.0.1:{port}")).is_ok());
        let mut ask = site.fetch(&format!("{our_flags} https://localhost:{port}/text"));
        eventually(|| ask.output().unwrap().status.success());
    }
    let mut differences = Vec::new();
    for &(line, exit) in CASES {
        let is_plain = line.to_lowercase().contains("plain");
        let our_flags = if is_plain { "" } else { our_flags };
        let curl = site.command("curl", &format!("-q --noproxy * {curls_flags}"));
        let theirs = run(&site, curl, &fill(line));
        let ours = run(
            &site,
            site.sidekick(&format!("fetch {our_flags}")),
            &fill(line),
        );
        if ours != theirs || ours.exit != Some(exit) {
            differences.push(format!(
                "{line}\n  curl: {}\n  ours: {}",
                theirs.brief(&ours),
                ours.brief(&theirs)
            ));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));

    let who =
        |path: &str| site.fetched(&fill(&format!("-L -u a:b -H cookie:c -H x-a:1 URL/{path}")));
    assert_eq!(who("home"), b"[Basic YTpi] [c] [1]");
    assert_eq!([who("host"), who("port")], [b"[] [] [1]"; 2]);
}

/// A port that is ours for both TCP and UDP.
pub fn both_protocols() -> (TcpListener, UdpSocket, String) {
    loop {
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = tcp.local_addr().unwrap();
        if let Ok(udp) = UdpSocket::bind(address) {
            return (tcp, udp, address.port().to_string());
        }
    }
}

fn start_caddy(site: &Site, config: &str) -> Running {
    fs::create_dir(site.path("caddy")).unwrap();
    site.write("caddy/Caddyfile", config);
    let mut command = crate::peers::peer(site, "caddy", "run --config Caddyfile");
    Running::start(command.current_dir(site.path("caddy")))
}

fn run(site: &Site, mut command: Command, line: &str) -> Outcome {
    fs::create_dir(site.path("run")).unwrap();
    site.write("run/in", "x y\r\nz\n");
    site.write("run/fields", "X-A: 1\r\nContent-Type: a/b\r\n");
    site.write("run/start", "0123");
    site.write("run/tag", "\"a\"\n");
    site.write("run/star", "*");
    site.write(
        "run/cookies",
        "localhost\tFALSE\t/\tFALSE\t0\told\t1\n#HttpOnly_localhost\tFALSE\t/jar\tTRUE\t9999999999\tkept\t2\n\
         localhost\tFALSE\t/\tFALSE\t5\tstale\t3\n.other.test\tTRUE\t/\tFALSE\t0\tother\t4\n",
    );
    let output = command
        .args([
            "--cacert",
            "../cert.pem",
            "-m",
            "60",
            "-w",
            "%{stderr}\nstatus %{http_code}\n",
        ])
        .args(line.split('|'))
        .current_dir(site.path("run"))
        .stdin(Stdio::from(fs::File::open(site.path("run/in")).unwrap()))
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    let statuses = errors
        .lines()
        .filter_map(|line| line.strip_prefix("status "));
    let outcome = Outcome {
        exit: output.status.code(),
        // curl leaves -w out after some failures that come before any request.
        status: statuses.filter(|&status| status != "000").collect(),
        output: normalize(output.stdout),
        files: files(site, "run"),
    };
    fs::remove_dir_all(site.path("run")).unwrap();
    outcome
}

fn files(site: &Site, path: &str) -> Vec<(String, Vec<u8>, bool)> {
    if site.path(path).is_dir() {
        let names = site.list(path).into_iter();
        return names
            .flat_map(|name| files(site, &format!("{path}/{name}")))
            .collect();
    }
    let modified = fs::metadata(site.path(path)).unwrap().modified().unwrap();
    vec![(
        path.into(),
        normalize(site.read(path)),
        modified == UNIX_EPOCH + FILE_TIME,
    )]
}

/// Leaves out a form's random boundary, and the line of a cookie file that names its writer.
fn normalize(bytes: Vec<u8>) -> Vec<u8> {
    let Ok(text) = str::from_utf8(&bytes) else {
        return bytes;
    };
    let dashes = "-".repeat(24);
    let boundary = text.find(&dashes).map_or(&*dashes, |at| &text[at..at + 40]);
    let text = text.replace(boundary, "BOUNDARY");
    let lines = text.split_inclusive('\n');
    let text: String = lines
        .filter(|line| !line.starts_with("# This file was"))
        .collect();
    without_version(text).into()
}

/// Heads differ in the version, in the order of fields, and in the offer of HTTP/3.
fn without_version(text: String) -> String {
    if !text.starts_with("HTTP/") {
        return text;
    }
    let text = text.replace("HTTP/2", "HTTP/3");
    let parts = text.split("\r\n\r\n").map(|part| {
        let mut lines: Vec<_> = part.lines().collect();
        // Go adds these on its own, differently for each version.
        lines.retain(|line| {
            let line = line.to_lowercase();
            !["alt-svc:", "date:", "content-length: 0"]
                .iter()
                .any(|name| line.starts_with(name))
        });
        lines.sort();
        lines.join("\n")
    });
    parts.collect::<Vec<_>>().join("\n\n")
}

impl Outcome {
    /// Of the files, it shows those that `other` does not have.
    fn brief(&self, other: &Self) -> String {
        let output = self.output[..self.output.len().min(600)].escape_ascii();
        let files: Vec<_> = self
            .files
            .iter()
            .filter(|file| !other.files.contains(file))
            .map(|(name, bytes, is_old)| {
                let start = bytes[..bytes.len().min(300)].escape_ascii();
                format!("{name} {} {is_old} {start}", bytes.len())
            })
            .collect();
        format!("{:?} {} \"{output}\" {files:?}", self.exit, self.status)
    }
}
