package ubus

import (
	"context"
	"encoding/hex"
	"errors"
	"net"
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/internal/testenv"
)

func TestATableIsEncodedAsLibuboxDoes(t *testing.T) {
	table, err := encodeTable(map[string]any{"a": "xy", "list": []any{true, 2}})
	testenv.Check(t, err)
	const want = "8300000b" + "00016100" + "78790000" + // the string
		"81000028" + "00046c6973740000" + "87000009" + "00000000" + "01000000" + "84000010" + "00000000" + "0000000000000002"
	if got := hex.EncodeToString(table); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	for size := range len(table) + 1 {
		if got := decodeStrings(table[:size])["a"]; (got == "xy") != (size >= 11) {
			t.Errorf("the first %d bytes give %q", size, got)
		}
	}
}

func TestEachCallGetsItsStatus(t *testing.T) {
	near, far := net.Pipe()
	greet := Method{Name: "greet", Arguments: []string{"name"}, Call: func(_ context.Context, arguments map[string]string) (any, error) {
		faults := map[string]error{"": errors.New("no name"), "stranger": ErrDenied}
		return map[string]string{"hello": arguments["name"]}, faults[arguments["name"]]
	}}
	ended := make(chan error, 1)
	go func() { ended <- (&server{near, agenttest.Log, []Method{greet}}).serve(t.Context(), "test") }()
	bus := &server{Conn: far}
	next := func() message {
		m, err := bus.receive()
		testenv.Check(t, err)
		return m
	}
	if m := next(); m.kind != messageAddObject || untilZero(m.attributes[attributePath]) != "test" {
		t.Fatalf("the first message is %+v", m)
	}
	for _, c := range []struct {
		method, name string
		status       uint32
	}{
		{"greet", "you", statusOK}, {"greet", "", statusInvalidArgument},
		{"greet", "stranger", statusDenied}, {"wave", "", statusMethodNotFound},
	} {
		arguments := blob(attributeData, blobmsg(typeString, "name", text(c.name)))
		testenv.Check(t, bus.send(messageInvoke, []byte("abcdef"), blob(attributeMethod, text(c.method)), arguments))
		if c.status == statusOK && decodeStrings(next().attributes[attributeData])["hello"] != c.name {
			t.Error("the answer lacks the name")
		}
		if m := next(); be.Uint32(m.attributes[attributeStatus]) != c.status || string(m.address) != "abcdef" {
			t.Errorf("%+v is answered with %+v", c, m)
		}
	}
	_, err := far.Write([]byte{0, messageInvoke, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0xff})
	testenv.Check(t, err)
	if err := <-ended; err == nil {
		t.Error("a message of 16 MiB is taken")
	}
}
