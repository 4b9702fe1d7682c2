package mesh

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"meshflow/internal/netns"
)

// Where a node's controller listens.
const (
	ControllerPort = 6653
	ControllerHTTP = "127.0.0.1:8080"
)

// StartController runs meshflow-controller beside the node's router, open to
// the mesh. Its data directory stays until the mesh is closed.
func (n *Node) StartController(flags ...string) (*Process, error) {
	return n.startController("ptcp", flags)
}

// StartSecureController is StartController for routers with TLSFlags.
func (n *Node) StartSecureController(flags ...string) (*Process, error) {
	return n.startController("pssl", flags)
}

// TLSFlags makes a key in the node's name for another node's controller, and returns the flags that use it.
func (n *Node) TLSFlags(controller *Node) ([]string, error) {
	out, err := controller.RunController("keys", n.Name, "--data-dir", controller.ControllerDir(), "--out", n.mesh.Dir)
	_, flags, _ := strings.Cut(out, "\n") // the first line is advice
	return strings.Fields(flags), err
}

func (n *Node) startController(method string, flags []string) (*Process, error) {
	program, err := find("meshflow-controller")
	if err != nil {
		return nil, err
	}
	listen := fmt.Sprintf("%s:%d:0.0.0.0", method, ControllerPort)
	args := []string{"run", "--instance", n.Instance, "--data-dir", n.ControllerDir(), "--http", ControllerHTTP, "--listen", listen}
	return n.Spawn(program, append(args, flags...)...)
}

// RunController returns what another command of meshflow-controller prints in the node.
func (n *Node) RunController(args ...string) (string, error) {
	program, err := find("meshflow-controller")
	if err != nil {
		return "", err
	}
	return n.Run(program, args...)
}

// A ControllerStatus is a controller's entry in a router's status.
type ControllerStatus struct {
	ID          string `json:"discovered_id"`
	Role        string
	StandbyRank int `json:"standby_rank"`
}

// ControllerStatuses reads them from the router's socket. It starts no program, and so can be called often.
func (n *Node) ControllerStatuses() ([]ControllerStatus, error) {
	conn, err := net.Dial("unix", "/run/meshflow/"+n.Instance+".sock")
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var answer struct {
		Result struct {
			OpenFlow struct{ Controllers []ControllerStatus }
		}
	}
	_, err = fmt.Fprintln(conn, `{"command":"status"}`)
	err = cmp.Or(err, conn.SetDeadline(time.Now().Add(time.Minute)), json.NewDecoder(conn).Decode(&answer))
	return answer.Result.OpenFlow.Controllers, err
}

// ControllerDir names the data directory of the node's controller.
func (n *Node) ControllerDir() string { return n.File(".controller") }

// Dial connects from within the node.
func (n *Node) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	return netns.Get(n.Namespace, func() (net.Conn, error) { return new(net.Dialer).DialContext(ctx, network, address) })
}

// API calls the node's controller at a path such as /api/v1/status. body and answer are JSON, and may be nil.
func (n *Node) API(method, path string, body, answer any) error {
	var text []byte
	if body != nil {
		text, _ = json.Marshal(body) // the controller reports a missing body
	}
	request, err := http.NewRequest(method, "http://"+ControllerHTTP+path, bytes.NewReader(text))
	if err != nil {
		return err
	}
	token, _ := os.ReadFile(filepath.Join(n.ControllerDir(), "token")) // the controller reports a missing token
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	request.Header.Set("Content-Type", "application/json")
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DialContext: n.Dial, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err = io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= 300 {
		return fmt.Errorf("%s %s: %s: %s", method, path, response.Status, text)
	}
	if err != nil || answer == nil {
		return err
	}
	return json.Unmarshal(text, answer)
}

// ControllerStats is part of what the controller counts.
type ControllerStats struct {
	Connections      int
	MessagesReceived uint64 `json:"messages_received"`
	BytesSent        uint64 `json:"bytes_sent"`
	BytesReceived    uint64 `json:"bytes_received"`
	FlowChanges      uint64 `json:"flow_changes"`
	Updating         bool
}

// ControllerStats asks the node's controller.
func (n *Node) ControllerStats() (ControllerStats, error) {
	var status struct{ Stats ControllerStats }
	err := n.API(http.MethodGet, "/api/v1/status", nil, &status)
	return status.Stats, err
}

// Controls fails unless the node's controller has that many routers, and no update under way.
func (n *Node) Controls(routers int) error {
	stats, err := n.ControllerStats()
	if err == nil && (stats.Connections != routers || stats.Updating) {
		err = fmt.Errorf("%d of %d routers are connected; updating: %v", stats.Connections, routers, stats.Updating)
	}
	return err
}

// OfferPage serves the node's controller on the machine's own loopback until ctx ends, and returns the address.
func (n *Node) OfferPage(ctx context.Context) (string, error) {
	listener, err := net.Listen("tcp", ControllerHTTP)
	if err != nil {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return "", err
	}
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: ControllerHTTP})
	proxy.Transport = &http.Transport{DialContext: n.Dial}
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) {
		http.Error(w, "the lab's controller is not running: "+err.Error(), http.StatusBadGateway)
	}
	server := &http.Server{Handler: proxy, ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() { _ = server.Serve(listener) }() // ends with Close
	return "http://" + listener.Addr().String() + "/", nil
}
