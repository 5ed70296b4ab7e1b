//! Keys, files, chains and names. Where curl has a say, it connects to the same server over TCP.

use std::fs;

use crate::peers::peer;
use crate::site::*;

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const LOCALHOST: &str = "-subj /CN=x -addext subjectAltName=DNS:localhost";

fn openssl(site: &Site, args: &str) {
    let output = site.command("openssl", args).output().unwrap();
    assert!(output.status.success(), "{args}: {output:?}");
}

/// Makes `NAME.pem` and `NAME.key`.
fn issue(site: &Site, name: &str, key: &str, args: &str) {
    let files = format!("-keyout {name}.key -out {name}.pem");
    openssl(
        site,
        &format!("req -x509 -nodes -newkey {key} {files} {args}"),
    );
}

/// The exit codes of our client and of curl for `host`, which is pinned to the server at `url`.
fn exits(site: &Site, url: &str, host: &str, args: &str, env: &[(&str, &str)]) -> [i32; 2] {
    let port = port_of(url);
    let args = format!("-sfI --resolve *:{port}:127.0.0.1 {args} https://{host}:{port}/file");
    let ours = site.sidekick(&format!("fetch --http3-only {args}"));
    [
        ours,
        site.command("curl", &format!("-q --noproxy * {args}")),
    ]
    .map(|mut client| {
        let output = client.envs(env.iter().copied()).output().unwrap();
        output.status.code().unwrap()
    })
}

#[test]
fn every_type_of_key_works_on_both_stacks() {
    let site = Site::new();
    let (p384, p521) = (P256.replace("256", "384"), P256.replace("256", "521"));
    let pss = "rsa:2048 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest";
    for key in ["ed25519", P256, &p384, &p521, "rsa:2048", pss] {
        issue(&site, "a", key, LOCALHOST);
        for stack in ["quiche", "tquic"] {
            let (_server, url) =
                site.serve(&format!("--tcp --stack {stack} --cert a.pem --key a.key"));
            for trust in ["--cacert a.pem", "-k"] {
                assert_eq!(exits(&site, &url, "localhost", trust, &[]), [0, 0], "{key}");
            }
        }
    }
}

#[test]
fn a_key_that_cannot_sign_a_handshake_is_named_as_the_cause() {
    let site = Site::new();
    for key in ["ed448", "rsa-pss", &P256.replace("256", "224")] {
        issue(&site, "a", key, LOCALHOST);
        let serve = "serve --root root --listen 127.0.0.1:0 --cert a.pem --key a.key";
        fails(&mut site.sidekick(serve), 58, "type of the key", "Ed25519");
    }
}

#[test]
fn keys_and_chains_are_read_in_every_usual_form() {
    let site = Site::new();
    issue(&site, "root", "ed25519", "-subj /CN=root");
    issue(
        &site,
        "middle",
        "rsa:2048",
        "-subj /CN=middle -CA root.pem -CAkey root.key",
    );
    let issuer = "-CA middle.pem -CAkey middle.key";
    issue(&site, "own", P256, &format!("{LOCALHOST} {issuer}"));
    openssl(&site, "ec -in own.key -out sec1.key");
    openssl(&site, "ecparam -name P-256 -out curve.pem");
    openssl(&site, "pkey -in own.key -outform der -out key.der");
    openssl(&site, "x509 -in own.pem -outform der -out own.der");
    for (chain, key, root, exit) in [
        ("own.pem middle.pem", "own.key", "root", 0),
        (
            "root.pem middle.pem own.pem",
            "curve.pem sec1.key",
            "root",
            0,
        ),
        ("own.key own.pem middle.pem", "own.pem own.key", "root", 0),
        ("own.der", "key.der", "middle", 0),
        ("own.pem", "own.key", "own", 0),
        ("own.pem", "own.key", "root", 60),
    ] {
        for (name, parts) in [("cert.pem", chain), ("key.pem", key)] {
            let parts: Vec<_> = parts.split(' ').map(|part| site.read(part)).collect();
            site.write(name, parts.concat());
        }
        let (_server, url) = site.serve("--tcp");
        let found = exits(
            &site,
            &url,
            "localhost",
            &format!("--cacert {root}.pem"),
            &[],
        );
        assert_eq!(found, [exit; 2], "{chain}, {key}");
    }
}

#[test]
fn names_match_as_in_curl() {
    let site = Site::new();
    let names = "DNS:*.a.test,DNS:*.test,DNS:B.example,DNS:dot.example.,DNS:f*.c.test,IP:127.0.0.1";
    let certificates = [
        (
            format!("-subj /CN=common.example -addext subjectAltName={names}"),
            "x.a.test X.A.test. x_y.a.test b.example b.example. dot.example 127.0.0.1",
            "a.test x.y.a.test foo.c.test common.example xb.example",
        ),
        ("-subj /CN=localhost".into(), "localhost", "127.0.0.1"),
        ("-subj /CN=127.0.0.1".into(), "127.0.0.1", "localhost"),
        (
            "-subj /CN=localhost -addext subjectAltName=email:a@example.org".into(),
            "localhost",
            "example.org",
        ),
        (
            "-subj /CN=127.0.0.1 -addext subjectAltName=DNS:127.0.0.1,DNS:*.0.0.1".into(),
            "",
            "127.0.0.1",
        ),
    ];
    for (subject, accepted, refused) in certificates {
        issue(&site, "a", P256, &subject);
        let (_server, url) = site.serve("--tcp --cert a.pem --key a.key");
        for (hosts, exit) in [(accepted, 0), (refused, 60)] {
            for host in hosts.split_whitespace() {
                let found = exits(&site, &url, host, "--cacert a.pem", &[]);
                assert_eq!(found, [exit; 2], "{host} against {subject}");
                let untrusted = exits(&site, &url, host, "--cacert cert.pem", &[]);
                assert_eq!(untrusted, [60; 2], "{host} against {subject}");
            }
        }
    }
}

#[test]
fn a_bundle_may_hold_several_certificates_of_one_subject() {
    let site = Site::new();
    let (old, new, other) = (
        Site::new().read("cert.pem"),
        site.read("cert.pem"),
        Site::new().read("cert.pem"),
    );
    let (_server, url) = site.serve("--tcp");
    for (bundle, host, exit) in [
        ([&old[..], &new], "localhost", 0),
        ([&new, &old], "localhost", 0),
        ([&old, &new], "example.com", 60),
        ([&old, &other], "localhost", 60),
    ] {
        site.write("bundle.pem", bundle.concat());
        assert_eq!(
            exits(&site, &url, host, "--cacert bundle.pem", &[]),
            [exit; 2]
        );
    }
}

#[test]
fn roots_come_from_flags_and_the_environment_as_in_curl() {
    let site = Site::new();
    issue(&site, "other", P256, "-subj /CN=other");
    fs::create_dir(site.path("roots")).unwrap();
    site.write("roots/cert.pem", site.read("cert.pem"));
    openssl(&site, "rehash roots");
    let (_server, url) = site.serve("--tcp");
    let (bundle, file) = ("CURL_CA_BUNDLE", "SSL_CERT_FILE");
    let cases: [(&str, &[_], _); 12] = [
        ("", &[], 60),
        ("", &[(bundle, "cert.pem")], 0),
        ("", &[(file, "cert.pem")], 0),
        ("", &[("SSL_CERT_DIR", "roots")], 0),
        ("--capath roots", &[], 0),
        ("--capath roots --cacert other.pem", &[], 0),
        ("--cacert cert.pem", &[(bundle, "absent")], 0),
        ("--cacert other.pem", &[(bundle, "cert.pem")], 60),
        ("", &[(bundle, "other.pem"), (file, "cert.pem")], 60),
        ("", &[(bundle, "absent")], 77),
        ("", &[(file, "absent")], 77),
        ("-k", &[(bundle, "absent")], 0),
    ];
    for (args, env, exit) in cases {
        let found = exits(&site, &url, "localhost", args, env);
        assert_eq!(found, [exit; 2], "{args} {env:?}");
    }
}

#[test]
fn caddy_gets_the_client_certificate() {
    let (site, port) = (Site::new(), free_port());
    issue(&site, "ca", P256, "-subj /CN=ca");
    issue(
        &site,
        "me",
        "ed25519",
        "-subj /CN=me -CA ca.pem -CAkey ca.key",
    );
    openssl(
        &site,
        "pkey -in me.key -aes128 -passout pass:a:b -out locked.key",
    );
    openssl(&site, "pkey -in me.key -outform der -out key.der");
    site.write(
        "both:pem",
        [site.read("me.pem"), site.read("locked.key")].concat(),
    );
    let config = format!(
        "{{
            admin off
            auto_https off
            # This Caddy does not learn the server name of a QUIC connection.
            servers {{
                strict_sni_host insecure_off
            }}
        }}
        https://localhost:{port} {{
            bind 127.0.0.1
            tls cert.pem key.pem {{
                client_auth {{
                    mode require_and_verify
                    trusted_ca_cert_file ca.pem
                }}
            }}
            respond welcome
        }}"
    );
    site.write("Caddyfile", config);
    let _caddy = Running::start(&mut peer(&site, "caddy", "run --config Caddyfile"));
    let fetch = |args: &str| site.fetch(&format!("--http3-only {args} https://localhost:{port}"));
    let succeeds_with = |args| fetch(args).output().unwrap().status.success();
    eventually(|| succeeds_with("--cert me.pem --key me.key"));
    for args in [
        "--cert me.pem --key key.der --key-type der",
        "--cert me.pem --key locked.key --pass a:b",
        r"-E both\:pem:a:b",
    ] {
        assert_eq!(succeeds(&mut fetch(args)), b"welcome", "{args}");
    }
    assert!(!succeeds_with("") && !succeeds_with("--cert cert.pem --key key.pem"));
    fails(
        &mut fetch(r"-E both\:pem:wrong"),
        58,
        "decrypted",
        "passphrase",
    );
    fails(&mut fetch("--cert me.pem"), 58, "no private key", "PEM");
    fails(
        &mut fetch("--cert me.pem --key key.pem"),
        58,
        "does not match",
        "pair",
    );
}
