//! The URI templates that give a request its path (RFC 9298, section 2; RFC 9484, section 3).

use std::borrow::Cow;

use iri_string::spec::UriSpec;
use iri_string::template::UriTemplateStr;
use iri_string::template::simple_context::SimpleContext;
use percent_encoding::percent_decode_str;

use crate::connection::SetupError;

/// The operators that both RFCs forbid.
const FORBIDDEN_OPERATORS: [char; 5] = ['+', '#', '.', '/', ';'];

/// What a tunnel carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// UDP payloads for one target (RFC 9298).
    Udp,
    /// IP packets (RFC 9484).
    Ip,
}

impl Protocol {
    /// Checks the path and query of a template for this protocol.
    pub fn check_template(self, template: &str) -> Result<(), SetupError> {
        let refuse = |cause: &str| Err(SetupError::Transport(cause.into()));
        if !template.bytes().all(|byte| byte.is_ascii_graphic()) {
            return refuse("it has a character that must be percent-encoded");
        }
        let Some(parsed) = parse(template) else {
            return refuse("it is malformed");
        };
        let mut expressions = template.split('{').skip(1);
        let has = |name| parsed.variables().any(|found| found.as_str() == name);
        if !template.starts_with('/') {
            refuse("it does not start with a slash")
        } else if expressions.any(|rest| rest.starts_with(FORBIDDEN_OPERATORS)) {
            refuse("only the operators ? and & are allowed")
        } else if has_modifier(template) {
            refuse("the modifiers : and * are not allowed")
        } else if self == Self::Udp && !self.variables().into_iter().all(has) {
            refuse("it lacks a variable")
        } else if self == Self::Ip && Self::Udp.variables().into_iter().any(has) {
            refuse("its variables are those of a UDP tunnel")
        } else {
            Ok(())
        }
    }

    pub(super) fn token(self) -> &'static str {
        match self {
            Self::Udp => "connect-udp",
            Self::Ip => "connect-ip",
        }
    }

    pub(super) fn default_template(self) -> &'static str {
        match self {
            Self::Udp => "/.well-known/masque/udp/{target_host}/{target_port}/",
            Self::Ip => "/.well-known/masque/ip/{target}/{ipproto}/",
        }
    }

    /// Gives the two variables their values. Any other is undefined, and so expands to nothing.
    pub(super) fn expand(self, template: &str, values: [&str; 2]) -> String {
        let mut context = SimpleContext::new();
        for (name, value) in self.variables().into_iter().zip(values) {
            context.insert(name, value);
        }
        match parse(template).and_then(|parsed| parsed.expand::<UriSpec, _>(&context).ok()) {
            // The examples of RFC 9484 leave the wildcard as it is.
            Some(path) => path.to_string().replace("%2A", "*"),
            None => template.into(),
        }
    }

    /// The decoded values in a path that the server knows: that of the default template, or of one
    /// of the RFC's examples with a query. A variable that is left out is empty.
    pub(super) fn read_path(self, path: &str) -> Option<[Cow<'_, str>; 2]> {
        let (prefix, _) = self.default_template().split_once('{')?;
        let (query_path, short_names) = match self {
            Self::Udp => ("/masque?", ["h", "p"]),
            Self::Ip => ("/masque/ip?", ["t", "i"]),
        };
        let values = if let Some(rest) = path.strip_prefix(prefix) {
            let rest = rest.strip_suffix('/').unwrap_or(rest);
            rest.split_once('/').unwrap_or((rest, "")).into()
        } else {
            let query = path.strip_prefix(query_path)?;
            [0, 1].map(|index| {
                let names = [self.variables()[index], short_names[index]];
                let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
                let found = pairs.find(|(name, _)| names.contains(name));
                found.map_or("", |(_, value)| value)
            })
        };
        Some(values.map(|value: &str| percent_decode_str(value).decode_utf8_lossy()))
    }

    fn variables(self) -> [&'static str; 2] {
        match self {
            Self::Udp => ["target_host", "target_port"],
            Self::Ip => ["target", "ipproto"],
        }
    }
}

/// Only ASCII may reach `iri-string`, which panics if a wider character closely follows a `%`.
fn parse(template: &str) -> Option<&UriTemplateStr> {
    if !template.is_ascii() {
        return None;
    }
    UriTemplateStr::new(template).ok()
}

/// Whether a well-formed template is of level 4.
fn has_modifier(template: &str) -> bool {
    let expressions = template.split('{').skip(1);
    let mut expressions = expressions.filter_map(|rest| rest.split('}').next());
    expressions.any(|expression| expression.contains([':', '*']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_the_rfcs_expand_and_are_read_back() {
        use Protocol::{Ip, Udp};
        let host = "2001%3Adb8%3A%3A42";
        #[rustfmt::skip]
        let examples = [
            (Udp, Udp.default_template(), format!("/.well-known/masque/udp/{host}/443/")),
            (Udp, "/masque?h={target_host}&p={target_port}", format!("/masque?h={host}&p=443")),
            (Udp, "/masque{?target_host,target_port}", format!("/masque?target_host={host}&target_port=443")),
            (Udp, "/masque?v=1{&target_port,other,target_host}", format!("/masque?v=1&target_port=443&target_host={host}")),
            (Ip, Ip.default_template(), "/.well-known/masque/ip/*/*/".into()),
            (Ip, "/masque/ip?t={target}&i={ipproto}", "/masque/ip?t=*&i=*".into()),
            (Ip, "/masque/ip{?target,ipproto}", "/masque/ip?target=*&ipproto=*".into()),
        ];
        for (protocol, template, path) in examples {
            let values = match protocol {
                Udp => ["2001:db8::42", "443"],
                Ip => ["*", "*"],
            };
            protocol.check_template(template).unwrap();
            assert_eq!(protocol.expand(template, values), path);
            assert_eq!(protocol.read_path(&path).unwrap(), values);
        }
        Ip.check_template("/?user=bob").unwrap();
    }

    #[test]
    fn what_the_rfcs_forbid_is_refused() {
        for template in [
            "/{target_host}",
            "{?target_host,target_port}",
            "/{+target_host}/{target_port}",
            "/m{/target_host,target_port}",
            "/{target_host:3}/{target_port}",
            "/é/{target_host}/{target_port}",
            "/{target_host}/{target_port",
        ] {
            let checked = Protocol::Udp.check_template(template);
            assert!(checked.is_err(), "{template}");
        }
    }
}
