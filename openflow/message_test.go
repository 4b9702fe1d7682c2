package openflow

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"reflect"
	"testing"

	"meshflow/internal/testenv"
)

func examples(t testing.TB) [][]byte {
	flow := NewFlowMod(FlowAdd)
	flow.Match = Match{Uint(FieldEthType, 0x800), {FieldIPv4Dst, []byte{10, 0, 0, 0}, []byte{255, 0, 0, 0}}}
	flow.Instructions = Apply(Action{Type: ActionSetField, Field: Uint(FieldIPDSCP, 46)}, Output(1001))
	features := []TableFeatures{{Properties: []TableProperty{{Type: PropertyMatch, FieldIDs: []uint32{1}}}}}
	var frames [][]byte
	for _, m := range []Message{
		flow,
		&GroupMod{Group: Group{GroupID: 1, Buckets: []Bucket{{Actions: []Action{Output(2)}}}}},
		&MeterMod{Meter: Meter{MeterID: 1, Bands: []Band{{Type: BandDrop, Rate: 10}}}},
		&PacketOut{Actions: []Action{Output(PortTable)}},
		&MultipartRequest{Type: MultipartFlow, FlowFilter: AllFlows()},
		&MultipartReply{Type: MultipartTableFeatures, TableFeatures: features},
		&BundleControl{ID: 7, Type: BundleCommit},
		&PortStatus{Desc: Port{Name: "wlan0"}},
		NewHello(),
	} {
		frame, err := Append(nil, 9, m)
		testenv.Check(t, err)
		frames = append(frames, frame)
	}
	return frames
}

func TestTruncatedMessagesAreRefused(t *testing.T) {
	for _, frame := range examples(t) {
		_, whole, _ := Decode(frame)
		for n := range len(frame) {
			cut := bytes.Clone(frame[:n])
			if _, _, err := Decode(cut); err == nil {
				t.Errorf("%T cut to %d bytes was accepted", whole, n)
			}
			// With a matching length in the header, only a cut between two list elements can pass, and none is on an odd byte.
			if n >= HeaderSize && n%4 != 0 {
				binary.BigEndian.PutUint16(cut[2:], uint16(n))
				if _, _, err := Decode(cut); !errors.As(err, new(*Error)) {
					t.Errorf("%T relabelled as %d bytes: %v", whole, n, err)
				}
			}
		}
	}
}

func TestRefusalsCarryTheSpecifiedCode(t *testing.T) {
	for name, c := range map[string]struct {
		at    int
		value byte
		want  ErrorCode
	}{
		"version":            {0, 1, ErrBadVersion},
		"type":               {1, 99, ErrBadType},
		"match type":         {49, 0, ErrMatchType},
		"match length":       {51, 2, ErrMatchLength},
		"field length":       {55, 3, ErrMatchLength},
		"instruction type":   {73, 9, ErrUnknownInstruction},
		"instruction length": {75, 0, ErrInstructionLength},
		"action type":        {81, 1, ErrActionType},
		"action length":      {83, 0, ErrActionLength},
		"set-field length":   {87, 2, ErrSetLength},
	} {
		frame := examples(t)[0]
		frame[c.at] = c.value
		h, _, err := Decode(frame)
		if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Code != c.want || h.XID != 9 {
			t.Errorf("bad %s: xid %d, %#v; want %v", name, h.XID, err, c.want)
		}
	}
}

func TestOversizeMessageIsNotEncoded(t *testing.T) {
	buf, err := Append([]byte("kept"), 0, &EchoRequest{Data: make([]byte, MaxSize)})
	if err == nil || string(buf) != "kept" {
		t.Errorf("got %d bytes, error %v", len(buf), err)
	}
}

func TestReadFrameSplitsAStream(t *testing.T) {
	frames := examples(t)
	stream := bytes.NewReader(append(bytes.Join(frames, nil), frames[0][:20]...))
	for _, want := range frames {
		if got, err := ReadFrame(stream, nil); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %x, %v; want %x", got, err, want)
		}
	}
	if _, err := ReadFrame(stream, nil); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("cut frame: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, frame := range examples(f) {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) >= HeaderSize {
			frame = bytes.Clone(frame)
			binary.BigEndian.PutUint16(frame[2:], uint16(len(frame)))
		}
		h, m, err := Decode(frame)
		if err != nil {
			if !errors.As(err, new(*Error)) {
				t.Fatalf("refusal without a code: %v", err)
			}
			return
		}
		encoded, err := Append(nil, h.XID, m)
		if err != nil && len(frame) > MaxSize-8 {
			return // padding a last hello element can overflow
		}
		testenv.Check(t, err)
		_, again, err := Decode(encoded)
		if err != nil || !reflect.DeepEqual(m, again) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
