package slice

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	of "meshflow/openflow"
)

const (
	redialInterval = time.Second
	tenantTimeout  = 10 * time.Second // for connecting, and for each write
	// Events beyond this many are dropped while the tenant is slow.
	eventBacklog = 256
)

// A tenancy keeps one router's proxy connected to its tenant.
type tenancy struct {
	Slice
	events  chan of.Message
	problem atomic.Pointer[string]
	stop    func() // returns once run has
	// controlPorts change whenever another slice does, so they are updated without reconnecting.
	controlPorts atomic.Pointer[[]uint16]
}

func (t *tenancy) run(ctx context.Context, p *proxy) {
	for ctx.Err() == nil {
		t.problem.Store(new(fmt.Sprint("no connection to the tenant: ", t.serve(ctx, p))))
		select {
		case <-ctx.Done():
		case <-time.After(redialInterval):
		}
	}
}

func (t *tenancy) serve(ctx context.Context, p *proxy) error {
	socket, err := (&net.Dialer{Timeout: tenantTimeout}).DialContext(ctx, "tcp", t.Tenant)
	if err != nil {
		return err
	}
	var reader sync.WaitGroup
	defer reader.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	frames := make(chan []byte)
	reader.Go(func() { cancel(read(ctx, socket, frames)) })

	for range len(t.events) { // drop the events from before this connection
		<-t.events
	}
	err = p.reset(ctx)
	if err == nil {
		err = write(socket, 0, of.NewHello())
	}
	t.problem.Store(new(""))
	for err == nil {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case event := <-t.events:
			err = write(socket, 0, p.translate(event))
		case frame := <-frames:
			p.ControlPorts = *t.controlPorts.Load()
			err = answer(ctx, p, socket, frame)
		}
	}
	return err
}

func read(ctx context.Context, socket net.Conn, frames chan<- []byte) error {
	in := bufio.NewReader(socket)
	for {
		frame, err := of.ReadFrame(in, nil)
		if err != nil {
			return err
		}
		select {
		case frames <- frame:
		case <-ctx.Done():
			return nil
		}
	}
}

func answer(ctx context.Context, p *proxy, socket net.Conn, frame []byte) error {
	var replies []of.Message
	h, m, err := of.Decode(frame)
	if hello, ok := m.(*of.Hello); ok && !hello.Agrees(h.Version) {
		return errors.New("it does not speak OpenFlow 1.3")
	} else if err == nil {
		replies, err = p.handle(ctx, m)
	}
	if failure, ok := errors.AsType[*of.Error](err); ok && h.Type != of.TypeError {
		return write(socket, h.XID, failure.Reply(frame))
	} else if err != nil {
		return err
	}
	return write(socket, h.XID, replies...)
}

func write(socket net.Conn, xid uint32, messages ...of.Message) (err error) {
	var frames []byte
	for _, m := range messages {
		frames, err = of.Append(frames, xid, m)
		if err != nil {
			return err
		}
	}
	err = socket.SetWriteDeadline(time.Now().Add(tenantTimeout))
	if err == nil && len(frames) > 0 {
		_, err = socket.Write(frames)
	}
	return err
}
