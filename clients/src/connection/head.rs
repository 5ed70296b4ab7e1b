//! An HTTP/3 header section, in a form that both stacks share.

/// The header fields of a request or a response, pseudo-headers included.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    fields: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Head {
    /// The first value of the field with this lower-case name.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        let mut fields = self.fields();
        fields.find_map(|(found, value)| (found == name.as_bytes()).then_some(value))
    }

    /// Every name and value, in order.
    pub fn fields(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields
            .iter()
            .map(|(name, value)| (&name[..], &value[..]))
    }

    /// A request's method.
    pub fn method(&self) -> Option<&str> {
        self.text(":method")
    }

    /// A request's path and query, still percent-encoded.
    pub fn path(&self) -> Option<&str> {
        self.text(":path")
    }

    /// A response's status.
    pub fn status(&self) -> Option<u16> {
        let status = self.text(":status")?.parse().ok()?;
        (100..1000).contains(&status).then_some(status)
    }

    /// The length that the sender announced for the body.
    pub fn content_length(&self) -> Option<u64> {
        self.text("content-length")?.parse().ok()
    }

    /// Whether `content-length` is absent or one number. Otherwise truncation could go unnoticed.
    pub(crate) fn has_valid_length(&self) -> bool {
        let mut lengths = self.fields().filter(|(name, _)| name == b"content-length");
        lengths.next().is_none_or(|(_, first)| {
            self.content_length().is_some() && lengths.all(|(_, other)| other == first)
        })
    }

    pub(crate) fn from_fields<'a>(fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let fields = fields.map(|(name, value)| (name.to_vec(), value.to_vec()));
        Self {
            fields: fields.collect(),
        }
    }

    pub(crate) fn push(&mut self, name: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
        self.fields.push((name.into(), value.into()));
    }

    fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.get(name)?).ok()
    }

    /// Whether the field is a true Boolean (RFC 9651, section 3.3.6). Parameters are ignored.
    pub(crate) fn has_flag(&self, name: &str) -> bool {
        let value = self.get(name).unwrap_or_default();
        value == b"?1" || value.starts_with(b"?1;")
    }

    pub(crate) fn set_flag(&mut self, name: &str) {
        self.push(name, "?1");
    }

    /// Whether it has pseudo-headers, which trailers do not (RFC 9114, section 4.3).
    pub(crate) fn has_pseudo_headers(&self) -> bool {
        self.fields().any(|(name, _)| name.starts_with(b":"))
    }
}
