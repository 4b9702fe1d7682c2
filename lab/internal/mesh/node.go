package mesh

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"meshflow/internal/netns"
	"meshflow/internal/ofclient"
	"meshflow/lab/internal/medium"
)

// OpenFlowPort is where every meshflow node listens on its loopback.
const OpenFlowPort = 6654

// A Node is a router of the lab.
type Node struct {
	*netns.Namespace
	Name       string
	Instance   string
	IPv4, IPv6 netip.Addr
	Station    medium.Station

	mesh      *Mesh
	end       *netns.End
	processes []*Process
}

// Addresses returns the node's address in each family.
func (n *Node) Addresses() []netip.Addr { return []netip.Addr{n.IPv4, n.IPv6} }

// A Process runs in a node.
type Process struct {
	*os.Process
	cmd      *exec.Cmd
	done     chan struct{}
	expected bool // End or Wait has been called
	exit     error
}

// Spawn starts a process that writes to the node's log, and ends with the node at the latest.
func (n *Node) Spawn(program string, args ...string) (*Process, error) {
	log, err := os.OpenFile(n.LogPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o644)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = append(cmd.Environ(), "STATE_DIRECTORY="+n.mesh.Dir) // in place of the machine's /var/lib/meshflow
	if err := n.Start(cmd); err != nil {
		return nil, err
	}
	p := &Process{Process: cmd.Process, cmd: cmd, done: make(chan struct{})}
	go func() {
		p.exit = cmd.Wait()
		close(p.done)
	}()
	n.processes = append(n.processes, p)
	return p, nil
}

// End sends a signal, waits for the process to end, and returns its exit error. After 30 s it kills the process.
func (p *Process) End(signal syscall.Signal) error {
	p.expected = true
	_, _ = p.Signal(signal), p.Signal(syscall.SIGCONT) // it may have ended already
	defer time.AfterFunc(30*time.Second, func() { _ = p.Kill() }).Stop()
	<-p.done
	return p.exit
}

// Wait waits for a process that is meant to end by itself.
func (p *Process) Wait(ctx context.Context, timeout time.Duration) error {
	p.expected = true
	select {
	case <-p.done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(timeout):
		return fmt.Errorf("%s still runs after %v", filepath.Base(p.cmd.Path), timeout)
	}
}

// Stop ends all of the node's processes, the newest first.
func (n *Node) Stop() { n.endAll(syscall.SIGTERM) }

// Crash kills all of the node's processes, so that none cleans up.
func (n *Node) Crash() { n.endAll(syscall.SIGKILL) }

func (n *Node) endAll(signal syscall.Signal) {
	for _, p := range slices.Backward(n.processes) {
		_ = p.End(signal) // most programs report the signal as a failure
	}
	n.processes = nil
}

// PIDs lists the processes that the node has started.
func (n *Node) PIDs() (pids []int) {
	for _, p := range n.processes {
		pids = append(pids, p.Pid)
	}
	return pids
}

// LogPath names the file that the node's processes write to.
func (n *Node) LogPath() string { return n.File(".log") }

// File names a file of the node's in the lab's folder.
func (n *Node) File(extension string) string {
	return filepath.Join(n.mesh.Dir, n.IPv4.String()+extension)
}

// Log returns the end of the node's log.
func (n *Node) Log() string {
	text, _ := os.ReadFile(n.LogPath()) // there is none before the first process
	return string(text[max(0, len(text)-4000):])
}

// unexpectedExit returns an error if one of the node's processes has ended by itself.
func (n *Node) unexpectedExit() error {
	for _, p := range n.processes {
		select {
		case <-p.done:
			if !p.expected {
				return fmt.Errorf("%s ended on node %s (%s):\n%s", filepath.Base(p.cmd.Path), n.Name, p.cmd.ProcessState, n.Log())
			}
		default:
		}
	}
	return nil
}

// Meshflow returns the path of the router binary: the one beside this program, or else on PATH.
func Meshflow() (string, error) { return find("meshflow") }

func find(program string) (string, error) {
	self, _ := os.Executable() // if this fails, PATH is still searched
	for _, name := range []string{filepath.Join(filepath.Dir(self), program), program} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is neither beside this program nor on PATH: run `make build`", program)
}

// StartMeshflow runs the router on the mesh interface, with further flags.
func (n *Node) StartMeshflow(flags ...string) (*Process, error) {
	return n.StartMeshflowBare(append([]string{"--mesh", Interface}, flags...)...)
}

// StartMeshflowBare leaves it to the flags to name interfaces.
func (n *Node) StartMeshflowBare(flags ...string) (*Process, error) {
	program, err := Meshflow()
	if err != nil {
		return nil, err
	}
	args := []string{"run", "--instance", n.Instance, "--hook", n.mesh.hook, "--listen", fmt.Sprint("ptcp:", OpenFlowPort)}
	return n.Spawn(program, slices.Concat(args, flags, n.mesh.RouterFlags)...)
}

// Show returns what a command of the meshflow CLI prints for the node.
func (n *Node) Show(args ...string) (string, error) {
	program, err := Meshflow()
	if err != nil {
		return "", err
	}
	return n.Run(program, append(args, "--instance", n.Instance)...)
}

// Query decodes what a command of the meshflow CLI prints with --json.
func (n *Node) Query(answer any, args ...string) error {
	text, err := n.Show(append(args, "--json")...)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(text), answer)
}

// OpenFlow connects to the node's switch as an operator.
func (n *Node) OpenFlow() (*ofclient.Client, error) {
	conn, err := n.Dial(context.Background(), "tcp", fmt.Sprint("127.0.0.1:", OpenFlowPort))
	if err != nil {
		return nil, err
	}
	return ofclient.New(conn)
}

// A Port is a row of `meshflow ports`.
type Port struct {
	Number    uint32
	Neighbor  netip.Addr
	Up        bool
	RxPackets uint64 `json:"rx_packets"`
	TxPackets uint64 `json:"tx_packets"`
	TxBytes   uint64 `json:"tx_bytes"`
}

// PortTo returns the node's live port to a neighbour.
func (n *Node) PortTo(neighbor *Node) (Port, error) {
	var answer struct{ Ports []Port }
	if err := n.Query(&answer, "ports"); err != nil {
		return Port{}, err
	}
	for _, p := range answer.Ports {
		if p.Neighbor == neighbor.IPv4 && p.Up {
			return p, nil
		}
	}
	return Port{}, fmt.Errorf("%s has no live port to %s", n.Name, neighbor.Name)
}

// Hook returns where the datapath runs on the node's first interface.
func (n *Node) Hook() (string, error) {
	var status struct{ Interfaces []struct{ Hook string } }
	if err := n.Query(&status, "status"); err != nil {
		return "", err
	}
	return status.Interfaces[0].Hook, nil
}

// VethPairs makes veth pairs within the node, named by two prefixes and a number
// from 1. The kernel sends nothing on them. It returns the far ends, and the names of the near ones.
func (n *Node) VethPairs(near, far string, count int) (ends []*netns.End, names []string, err error) {
	if err := n.Sysctl("ipv6/conf/default/disable_ipv6", "1"); err != nil {
		return nil, nil, err
	}
	for i := range count {
		a, b := &netns.End{In: n.Namespace, Name: fmt.Sprint(near, i+1)}, &netns.End{In: n.Namespace, Name: fmt.Sprint(far, i+1)}
		if err := netns.Connect(a, b); err != nil {
			return nil, nil, err
		}
		if err := errors.Join(a.PrepareForXDP(), b.PrepareForXDP()); err != nil {
			return nil, nil, err
		}
		ends = append(ends, b)
		names = append(names, a.Name)
	}
	return ends, names, nil
}

// Each repeats a flag for each value.
func Each(flag string, values []string) (flags []string) {
	for _, v := range values {
		flags = append(flags, flag, v)
	}
	return flags
}
