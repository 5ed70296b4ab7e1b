//! URLs are read and resolved as curl does it.

use sidekick::Url;

#[test]
fn urls_are_read_as_people_type_them() {
    let cases = [
        ("https://a.example", "a.example 443 a.example /"),
        ("HTTPS://A.example:443?q#top", "a.example 443 a.example /?q"),
        (
            "localhost:8/a b/é%41",
            "localhost 8 localhost:8 /a%20b/%C3%A9%41",
        ),
        ("a/{b}\\c/%2e?d='e'", "a 443 a /{b}\\c/%2e?d='e'"),
        ("a/b/../c?d=/../'", "a 443 a /c?d=/../'"),
        ("https://[::1]:8/x", "::1 8 [::1]:8 /x"),
        (
            "a.example/?to=http://b",
            "a.example 443 a.example /?to=http://b",
        ),
    ];
    for (text, expected) in cases {
        let url = text.parse::<Url>().unwrap();
        let found = format!(
            "{} {} {} {}",
            url.host(),
            url.port(),
            url.authority(),
            url.path_and_query()
        );
        assert_eq!(found, expected);
    }
}

#[test]
fn redirects_are_relative_to_the_request() {
    let base = "a:8/b/c?q".parse::<Url>().unwrap();
    for (location, expected) in [
        ("d é", "a:8/b/d%20%C3%A9"),
        ("../../d/.", "a:8/d/"),
        ("?r=http://x", "a:8/b/c?r=http://x"),
        ("#top", "a:8/b/c?q"),
        ("//e/f", "e/f"),
        ("HTTPS://e:9", "e:9/"),
    ] {
        let found = base.join(location.as_bytes()).unwrap();
        assert_eq!(found.to_string(), format!("https://{expected}"));
    }
    assert!(base.join(b"http://a/").is_err());
}

#[test]
fn broken_urls_are_refused() {
    for text in [
        "", "https://", ":8", "a:0", "a:65536", "a:b", "[::1", "[a]", "a b", "u:p@a", "ftp://a",
        "a\\@b", "u:p@a:b",
    ] {
        assert!(text.parse::<Url>().is_err(), "{text}");
    }
}

#[test]
fn no_error_quotes_a_password() {
    for text in ["u:secret@a", "https://u:secret@a:b/", "u:secret@[a"] {
        let error = text.parse::<Url>().unwrap_err().to_string();
        assert!(!error.contains("secret"), "{error}");
    }
}
