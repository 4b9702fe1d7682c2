package mesh

import "syscall"

// Crash kills all of the node's processes, so that none cleans up.
func (n *Node) Crash() {
	for _, p := range n.processes {
		_ = p.End(syscall.SIGKILL) // which it reports as a failure
	}
	n.processes = nil
}
