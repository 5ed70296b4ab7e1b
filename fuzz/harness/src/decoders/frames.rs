//! The proxy's parser of link, IP and UDP headers. An answer to what it accepts must parse back.

use std::num::NonZeroUsize;
use std::time::Instant;

use sidekick_proxy::Transmit;

use crate::borrowed::frame::{Frame, Framing, Offload, Packet, Parser, VlanTag, build};
use crate::input::Step;

pub fn run<'a>(mut settings: Step, steps: impl Iterator<Item = Step<'a>>) -> usize {
    let framing = settings.choose(&[Framing::Ethernet, Framing::Bare]);
    let (mut parser, mut now, mut parsed) = (Parser::new(framing), Instant::now(), 0);
    for mut step in steps {
        let [has_tag, is_split, has_offset, is_other] = step.flags();
        let (size, offset) = (NonZeroUsize::new(step.byte().into()), step.byte());
        now += step.time();
        let frame = Frame {
            bytes: step.rest(),
            stripped_tag: has_tag.then_some(VlanTag {
                protocol: VlanTag::PROTOCOLS[0],
                control: 7,
            }),
            offload: match size {
                Some(size) if is_split => Offload::Udp {
                    size,
                    header_offset: has_offset.then_some(offset.into()),
                },
                _ if is_other => Offload::Other,
                _ => Offload::None,
            },
        };
        let foreseen = parser.addresses(&frame);
        if let Ok(Some(packet)) = parser.parse(now, &frame) {
            assert!(foreseen.is_none_or(|it| it == (packet.source, packet.destination)));
            answer(framing, now, &packet);
            parsed += 1;
        }
    }
    parsed
}

fn answer(framing: Framing, now: Instant, packet: &Packet) {
    let payload = packet.payloads().last().expect("a packet has a datagram");
    let transmit = Transmit {
        source: packet.destination,
        destination: packet.source,
        payload,
        link: packet.link,
    };
    let mut bytes = Vec::new();
    if build(&transmit, packet.ecn, &mut bytes).is_err() {
        return;
    }
    let frame = Frame {
        bytes: &bytes,
        stripped_tag: None,
        offload: Offload::None,
    };
    let mut parser = Parser::new(framing);
    let parsed = parser.parse(now, &frame).ok().flatten();
    let parsed = parsed.expect("a built frame parses");
    assert_eq!(
        (parsed.destination, parsed.ecn),
        (packet.source, packet.ecn)
    );
    assert!(parsed.payloads().eq([payload]) && packet.link.is_reached_by(&parsed.link));
}
