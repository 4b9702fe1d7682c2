package scenario

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"meshflow/lab/internal/bench"
	"meshflow/lab/internal/mesh"
)

const (
	mebibyte = 1 << 20
	// privateMemoryLimit is a router's budget for privateMemory, in MiB.
	privateMemoryLimit = 12
)

// privateMemory returns the anonymous resident memory of some processes plus their BPF maps and programs, in MiB.
// Pages of files, the program's own included, do not count: the kernel can drop those when memory is short.
func privateMemory(pids ...int) (float64, error) {
	var bytes int64
	for _, pid := range pids {
		status, readErr := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		_, field, _ := strings.Cut(string(status), "RssAnon:")
		var kibibytes int64
		if _, err := fmt.Sscan(field, &kibibytes); err != nil {
			return 0, fmt.Errorf("read RssAnon of process %d: %w", pid, errors.Join(readErr, err))
		}
		_, bpf := bench.Memory(pid)
		bytes += 1024*kibibytes + bpf
	}
	return float64(bytes) / mebibyte, nil
}

// bytesSent returns what each node has put on the air, Ethernet headers included.
func bytesSent(m *mesh.Mesh) (sent samples, err error) {
	for _, n := range m.Nodes {
		bytes, err := n.BytesSent()
		if err != nil {
			return nil, err
		}
		sent = append(sent, float64(bytes))
	}
	return sent, nil
}

// bytesSentDuring waits for a period, and returns what each node has sent in it.
func bytesSentDuring(ctx context.Context, m *mesh.Mesh, period time.Duration) (samples, error) {
	before, err1 := bytesSent(m)
	err2 := mesh.Pause(ctx, period)
	sent, err3 := bytesSent(m)
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	for i := range sent {
		sent[i] -= before[i]
	}
	return sent, nil
}

type nftCounter struct{ Packets, Bytes int }

// readCounter reads a named counter from one of a node's nftables tables of the family inet.
func readCounter(n *mesh.Node, table, name string) (nftCounter, error) {
	var listing struct {
		Nftables []struct{ Counter *nftCounter }
	}
	text, err := n.Run("nft", "--json", "list", "counter", "inet", table, name)
	err = errors.Join(err, json.Unmarshal([]byte(text), &listing))
	for _, object := range listing.Nftables {
		if object.Counter != nil {
			return *object.Counter, err
		}
	}
	return nftCounter{}, errors.Join(err, errors.New("nft lists no counter"))
}

// opposite returns the node half way round the list from the one at an index.
func opposite(nodes []*mesh.Node, at int) *mesh.Node { return nodes[(at+len(nodes)/2)%len(nodes)] }

// underTraffic makes a change while each of some nodes streams to the one opposite, in both families. No packet may be lost.
func underTraffic(ctx context.Context, r *Run, m *mesh.Mesh, ends []*mesh.Node, phase string, change func() error) error {
	const settling = 25 * time.Second // longer than a link outlasts its last HELLO
	var streams []*mesh.Stream
	for i, from := range ends {
		for _, address := range opposite(ends, i).Addresses() {
			if err := m.Await(ctx, time.Minute, func() error { return from.Ping(address) }); err != nil {
				return err
			}
			stream, err := from.Stream(opposite(ends, i), address, 20*time.Millisecond)
			if err != nil {
				return err
			}
			defer stream.Stop()
			streams = append(streams, stream)
		}
	}
	if err := change(); err != nil {
		return err
	}
	err := mesh.Pause(ctx, settling)
	var sent, lost uint64
	for _, stream := range streams {
		stats := stream.Stop()
		sent, lost = sent+stats.Sent, lost+stats.Lost
	}
	r.figure(phase+"_packets_sent", sent)
	r.figure(phase+"_packets_lost", lost)
	r.require(lost == 0, "%s: %d of %d packets lost", phase, lost, sent)
	return err
}
