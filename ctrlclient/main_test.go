package ctrlclient

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"meshflow/flowtable"
	"meshflow/internal/ofclient"
	"meshflow/internal/ofsyntax"
	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

func TestMain(m *testing.M) {
	// The fuzzer's coordinator listens for signals.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

// A testSwitch has ports 1 and 2, and listens on loopback.
type testSwitch struct {
	testing.TB
	*Switch
	ctx     context.Context
	tasks   sync.WaitGroup
	address string
}

func newSwitch(config Config) *Switch {
	config.Log = slog.New(slog.DiscardHandler)
	s := New(config, flowtable.NoDatapath{})
	s.SetPorts([]flowtable.Port{{Number: 1, Up: true}, {Number: 2, Up: true}})
	return s
}

func newTestSwitch(t testing.TB, adjust ...func(*Config)) *testSwitch {
	config := Config{DatapathID: 42, MaxFlows: 5000, Timeout: time.Minute}
	for _, f := range adjust {
		f(&config)
	}
	r := &testSwitch{TB: t, Switch: newSwitch(config), ctx: t.Context()}
	listener, err := r.Listen(Target{Passive: true, TLS: config.TLS != nil, Host: "127.0.0.1"})
	testenv.Check(t, err)
	r.address = listener.Addr().String()
	r.tasks.Go(func() { r.Serve(r.ctx, listener) })
	r.tasks.Go(func() { r.Run(r.ctx) })
	t.Cleanup(r.tasks.Wait)
	return r
}

func (r *testSwitch) socket() net.Conn {
	conn, err := net.Dial("tcp", r.address)
	testenv.Check(r, err)
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *testSwitch) client() *ofclient.Client {
	c, err := ofclient.New(r.socket())
	testenv.Check(r, err)
	return c
}

// controller has the switch dial a new listener, and returns a way to accept its calls.
func (r *testSwitch) controller() (accept func() *ofclient.Client) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Check(r, err)
	r.Cleanup(func() { _ = listener.Close() })
	target, err := ParseTarget("tcp:" + listener.Addr().String())
	testenv.Check(r, err)
	r.tasks.Go(func() { r.Connect(r.ctx, target) })
	return func() *ofclient.Client { return r.accept(listener) }
}

func (r *testSwitch) accept(listener net.Listener) *ofclient.Client {
	conn, err := listener.Accept()
	testenv.Check(r, err)
	r.Cleanup(func() { _ = conn.Close() })
	c, err := ofclient.New(conn)
	testenv.Check(r, err)
	return c
}

func (r *testSwitch) flowCount() (n int) {
	r.Inspect(func(p *flowtable.Pipeline) { n, _ = p.Len() })
	return n
}

func (r *testSwitch) awaitFlows(want int) {
	r.Helper()
	testenv.Eventually(r, func() error {
		if got := r.flowCount(); got != want {
			return fmt.Errorf("%d flows, want %d", got, want)
		}
		return nil
	})
}

func (r *testSwitch) flow(text string) *of.FlowMod {
	m, err := ofsyntax.ParseFlow(text)
	testenv.Check(r, err)
	return m
}

func (r *testSwitch) call(c *ofclient.Client, messages ...of.Message) []of.Message {
	r.Helper()
	replies, err := c.Call(messages...)
	testenv.Check(r, err)
	return replies
}

func (r *testSwitch) wantRefusal(c *ofclient.Client, want of.ErrorCode, messages ...of.Message) {
	r.Helper()
	_, err := c.Call(messages...)
	if refusal, ok := errors.AsType[*of.Error](err); !ok || refusal.Code != want {
		r.Errorf("%T: got %v, want a refusal with %v", append(messages, nil)[0], err, want)
	}
}

func (r *testSwitch) event(c *ofclient.Client) of.Message {
	m, err := c.Event()
	testenv.Check(r, err)
	return m
}
