use super::*;

const LAST: RequestNum = RequestNum(REQUEST_MASK << 20 | MAGIC_BASE);

/// A client's first number is random, so no test from outside can bring it near the wrap.
#[test]
fn request_numbers_wrap_at_44_bits_and_keep_their_slot() {
    let next = LAST.next(8);
    assert_eq!((next, next.previous(8)), (RequestNum::new(7), LAST));
    assert_eq!((LAST.slot(8), next.slot(8)), (7, 7));
    assert!(next.is_after(LAST) && !LAST.is_after(next));
}

fn bytes_of(header: Header) -> [u8; HEADER] {
    let mut bytes = [0; HEADER];
    header.write(&mut bytes);
    bytes
}

#[test]
fn a_request_has_the_classic_bytes() {
    let header = Header::new(Kind::Request, 0, 2, RequestNum::new(8)).with_size(32);
    assert_eq!(
        bytes_of(header),
        [2, 0x20, 0, 0, 0, 0, 0, 0, 8, 0, 0, 0, 0, 0xb0]
    );
    assert!(header.is_first(Kind::Request, RequestNum::new(8)));
}

#[test]
fn fields_do_not_overlap_at_their_limits() {
    let header = Header::new(Kind::Response, 0xfffe, 254, LAST)
        .with_size(1 << 23)
        .with_packet(PACKET_MASK + 3)
        .with_marks(Marks::LATE)
        .with_marks(Marks::CONGESTED);
    assert_eq!(header.kind(), Ok(Kind::Response));
    assert_eq!((header.session(), header.request_type()), (0xfffe, 254));
    assert_eq!((header.request(), header.size()), (LAST, 1 << 23));
    assert_eq!((header.packet(), header.marks()), (2, Marks::all()));
}

#[test]
fn time_left_rounds_down_by_under_a_fifth_of_a_percent() {
    for micros in (0..40).flat_map(|bit| [(1u64 << bit) - 1, 1 << bit, (3 << bit) / 2]) {
        let header = Header::new(Kind::Request, 1, 2, LAST).with_time_left(micros * 1000);
        let back = header.time_left().unwrap() / 1000;
        assert!(
            back <= micros && micros - back <= micros / 512,
            "{micros}: {back}"
        );
        assert_eq!((header.kind(), header.packet()), (Ok(Kind::Request), 0));
    }
}

#[test]
fn a_batch_must_state_its_length() {
    let inner = Header::new(Kind::Cancel, 1, 2, LAST);
    let bytes = [&bytes_of(Header::batch(HEADER))[..], &bytes_of(inner), &[0]].concat();
    assert_eq!(Datagram::parse(&bytes), Err(Malformed::Length));
    let Ok(Datagram::Batch(mut batch)) = Datagram::parse(&bytes[..28]) else {
        panic!("not a batch");
    };
    assert_eq!(next_in_batch(&mut batch), Some((&bytes_of(inner), &[][..])));
    assert!(batch.is_empty());
}
