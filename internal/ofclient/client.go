// Package ofclient is a minimal controller's end of one OpenFlow connection,
// for the lab and the tests. It handles one request at a time.
package ofclient

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"time"

	"meshflow/internal/ofsyntax"
	of "meshflow/openflow"
)

const callTimeout = time.Minute

// Client is a connection to a switch. It is not safe for concurrent use.
type Client struct {
	net.Conn
	in     *bufio.Reader
	xid    uint32
	events []of.Message
}

// New exchanges hellos with a switch.
func New(conn net.Conn) (*Client, error) {
	c := &Client{Conn: conn, in: bufio.NewReader(conn)}
	if _, err := c.Call(of.NewHello()); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return c, nil
}

// Send writes messages and waits for nothing.
func (c *Client) Send(messages ...of.Message) (err error) {
	var buf []byte
	for _, m := range messages {
		c.xid++
		buf, err = of.Append(buf, c.xid, m)
		if err != nil {
			return err
		}
	}
	_, err = c.Write(buf)
	return err
}

// Bundled wraps m for a bundle. It must be the next message sent.
func (c *Client) Bundled(id uint32, m of.Message) of.Message {
	frame, _ := of.Append(nil, c.xid+1, m) // if it is too long, so is its wrapper
	return &of.BundleAdd{ID: id, Flags: of.BundleAtomic, Frame: frame}
}

// Call sends messages and a barrier, and returns the replies up to the
// barrier's. The first refusal among them is also returned as an *openflow.Error.
func (c *Client) Call(messages ...of.Message) (replies []of.Message, refusal error) {
	if err := errors.Join(c.SetDeadline(time.Now().Add(callTimeout)), c.Send(append(messages, &of.BarrierRequest{})...)); err != nil {
		return nil, err
	}
	for {
		m, err := c.next()
		switch m := m.(type) {
		case nil:
			return nil, err
		case *of.BarrierReply:
			return replies, refusal
		case *of.PacketIn, *of.FlowRemoved, *of.PortStatus:
			c.events = append(c.events, m)
			continue
		case *of.ErrorMessage:
			if refusal == nil {
				refusal = of.Errorf(m.Code, "the switch refuses: %v", m.Code)
			}
		}
		replies = append(replies, m)
	}
}

// Event returns the next packet-in, flow-removed or port-status. It answers echoes meanwhile.
func (c *Client) Event() (of.Message, error) {
	if len(c.events) == 0 {
		return c.next()
	}
	m := c.events[0]
	c.events = c.events[1:]
	return m, nil
}

func (c *Client) next() (of.Message, error) {
	for {
		frame, err := of.ReadFrame(c.in, nil)
		if err != nil {
			return nil, err
		}
		h, m, err := of.Decode(frame)
		switch m := m.(type) {
		case *of.Hello:
		case *of.EchoRequest:
			reply, _ := of.Append(nil, h.XID, &of.EchoReply{Data: m.Data}) // as long as the request
			if _, err := c.Write(reply); err != nil {
				return nil, err
			}
		default:
			return m, err
		}
	}
}

// AddFlows adds flows given in ovs-ofctl's syntax, and waits until they are live.
func (c *Client) AddFlows(flows ...string) error {
	var messages []of.Message
	for _, text := range flows {
		m, err := ofsyntax.ParseFlow(text)
		if err != nil {
			return fmt.Errorf("%s: %w", text, err)
		}
		messages = append(messages, m)
	}
	_, err := c.Call(messages...)
	return err
}

// Flows returns all flows.
func (c *Client) Flows() (flows []of.FlowStats, err error) {
	replies, err := c.Call(&of.MultipartRequest{Type: of.MultipartFlow, FlowFilter: of.AllFlows()})
	for _, m := range replies {
		if part, ok := m.(*of.MultipartReply); ok {
			flows = append(flows, part.Flows...)
		}
	}
	return flows, err
}
