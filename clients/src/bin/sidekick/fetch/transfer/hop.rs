//! The requests along a chain of redirects.

use sidekick::{Request, Source, Url};

use super::Transfer;
use crate::failure::{Exit, Failure};
use crate::fetch::args::DataKind;
use crate::fetch::decoder;
use crate::fetch::disposition::Disposition;
use crate::fetch::download::Wanted;
use crate::fetch::net::Protocol;
use crate::fetch::request::{self, Field, Upload};

/// One request of a chain.
pub(super) struct Hop {
    pub url: Url,
    /// What the flags imply; `-X` changes only the word that is sent.
    method: &'static str,
    pub body: Option<Upload>,
    first_origin: bool,
    /// The URL that redirected to it.
    previous: Option<Url>,
}

impl Transfer<'_> {
    pub(super) async fn follow_redirects(&mut self) -> Result<Disposition, Failure> {
        let args = self.session.args;
        let method = match self.job.upload {
            Some(_) => "PUT",
            None if args.has_post_body() => "POST",
            None if args.head => "HEAD",
            None => "GET",
        };
        let mut hop = Hop {
            url: self.url.clone(),
            method,
            body: self.open_body()?,
            first_origin: true,
            previous: None,
        };
        loop {
            self.record.details.url = Some(hop.url.clone());
            self.record.details.method = self.method(&hop).into();
            match self.request_until_answered(&mut hop).await? {
                Disposition::Follow => self.redirect(&mut hop)?,
                disposition => return Ok(disposition),
            }
        }
    }

    fn redirect(&mut self, hop: &mut Hop) -> Result<(), Failure> {
        let (args, details) = (self.session.args, &mut self.record.details);
        if details.redirects == args.max_redirs {
            let cause = format!("there are more than {} redirects", args.max_redirs);
            let fix = "look for a loop with -v, or raise --max-redirs";
            return Err(Exit::Redirects.with(cause, fix));
        }
        details.redirects += 1;
        details.redirected = self.start.elapsed();
        let next = hop
            .url
            .join(details.response.get("location").unwrap_or_default());
        let next = next.map_err(|error| Failure::from(error).within("redirected:"))?;
        hop.first_origin =
            (next.scheme(), next.authority()) == (self.url.scheme(), self.url.authority());
        hop.previous = Some(std::mem::replace(&mut hop.url, next));
        match (hop.method, self.record.status) {
            ("GET" | "HEAD", _) => {}
            ("POST", Some(301 | 302)) | (_, Some(303)) => (hop.method, hop.body) = ("GET", None),
            _ if self.can_send_again(hop) => self.rewind_body(hop)?,
            _ => {
                let cause = format!("a pipe cannot be sent again, to {}", hop.url);
                return Err(Exit::Rewind.with(cause, "use that URL, or send a file"));
            }
        }
        Ok(())
    }

    pub(super) fn can_send_again(&self, hop: &Hop) -> bool {
        hop.body.as_ref().is_none_or(Upload::is_untouched) || self.job.can_repeat(self.session.args)
    }

    pub(super) fn rewind_body(&self, hop: &mut Hop) -> Result<(), Failure> {
        if hop.body.as_ref().is_some_and(|body| !body.is_untouched()) {
            hop.body = self.open_body()?;
        }
        Ok(())
    }

    fn open_body(&self) -> Result<Option<Upload>, Failure> {
        let (args, waker) = (self.session.args, self.session.waker.clone());
        let source: Box<dyn Source> = match self.job.upload {
            Some(path) => request::stream(path, waker)?,
            None if !args.has_post_body() => return Ok(None),
            None if args.parts.is_empty() => request::form(&args.all_data, waker)?,
            None => self.session.multipart.body(&args.parts, &waker)?,
        };
        Ok(Some(Upload::new(source, self.meter.clone())))
    }

    /// The word that is sent.
    pub(super) fn method(&self, hop: &Hop) -> &str {
        let given = self.session.args.method.as_ref();
        given.map_or(hop.method, http::Method::as_str)
    }

    /// Whether the response is to be a whole representation, of which a range could be asked.
    pub(super) fn asks_for_all(&self, hop: &Hop) -> bool {
        let has_range = self.session.args.range.is_some() || self.session.headers.sets("range");
        self.method(hop) == "GET" && hop.body.is_none() && !has_range
    }

    pub(super) fn build_request(&self, hop: &Hop, wanted: &Wanted, protocol: Protocol) -> Request {
        let session = self.session;
        let mut fields = session
            .headers
            .fields(self.own_fields(hop, wanted), hop.first_origin);
        if let Some(cookies) = session.cookies.borrow().field(&hop.url) {
            let given = fields.extract_if(.., |(name, _)| name == "cookie");
            let all = given.fold(cookies, |all, (_, value)| all + "; " + &value);
            fields.push(("cookie".into(), all));
        }
        if hop.method == "POST" && !session.args.parts.is_empty() {
            for (_, value) in fields.iter_mut().filter(|(name, _)| name == "content-type") {
                *value += &format!("; boundary={}", session.multipart.boundary);
            }
        }
        let host = fields.extract_if(.., |(name, _)| name == "host").last();
        let authority = host.map_or(hop.url.authority().into(), |(_, host)| host);
        let (method, path, version) = (self.method(hop), hop.url.path_and_query(), protocol.name());
        session.trace(format_args!(
            "> {method} {path} {version}\n> host: {authority}"
        ));
        let mut request = Request::new(method, &authority, path);
        for (name, value) in &fields {
            session.trace(format_args!("> {name}: {value}"));
            request = request.header(name, value);
        }
        session.trace(">");
        match &hop.body {
            Some(body) => request.body(body.clone()),
            None => request,
        }
    }

    /// The fields that follow from the flags and from what the output holds.
    fn own_fields(&self, hop: &Hop, wanted: &Wanted) -> Vec<Field> {
        let args = self.session.args;
        let (range, validator) = match wanted {
            Wanted::Whole => (args.range.clone(), None),
            Wanted::Rest { validator } => {
                let offset = self.download.borrow().held.len;
                (Some(format!("{offset}-")), validator.clone())
            }
        };
        // A range of coded bytes would not continue the decoded ones that are held.
        let takes_codings = args.compressed && *wanted == Wanted::Whole;
        let content_type = match args.all_data.iter().any(|data| data.kind == DataKind::Json) {
            _ if !args.parts.is_empty() => "multipart/form-data",
            true => "application/json",
            false => "application/x-www-form-urlencoded",
        };
        let (referer, follows_redirects) = args.referer();
        let previous = hop.previous.as_ref().filter(|_| follows_redirects);
        let fields = [
            ("range", range.map(|range| format!("bytes={range}"))),
            ("if-range", validator),
            (
                "accept-encoding",
                takes_codings.then(|| decoder::ACCEPTED_CODINGS.into()),
            ),
            (
                "referer",
                previous.map(Url::to_string).or(referer.map(String::from)),
            ),
            (
                "content-type",
                (hop.method == "POST").then(|| content_type.into()),
            ),
        ];
        let fields = fields
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?)));
        fields.chain(self.session.conditions.fields()).collect()
    }
}
