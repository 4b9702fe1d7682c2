// Package ovs runs a private Open vSwitch in a node, as a peer to compare with.
package ovs

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"meshflow/lab/internal/mesh"
)

// Switch is a running ovs-vswitchd with its database. It ends with its node.
type Switch struct {
	*mesh.Process
	node *mesh.Node
	dir  string
}

// Start runs Open vSwitch's userspace datapath, with settings for other_config.
func Start(n *mesh.Node, settings ...string) (*Switch, error) {
	if _, err := exec.LookPath("ovs-vswitchd"); err != nil {
		return nil, errors.New("ovs-vswitchd is not on PATH: install openvswitch-switch")
	}
	s := &Switch{node: n, dir: n.File(".ovs")}
	database, socket := filepath.Join(s.dir, "conf.db"), filepath.Join(s.dir, "db.sock")
	if err := os.Mkdir(s.dir, 0o700); err != nil {
		return nil, err
	}
	if _, err := s.Tool("ovsdb-tool", "create", database); err != nil {
		return nil, err
	}
	if _, err := n.Spawn("env", s.withPrivateDirs("ovsdb-server", database, "--remote=punix:"+socket)...); err != nil {
		return nil, err
	}
	setUp := "--retry --no-wait init"
	for _, setting := range settings {
		setUp += " -- set Open_vSwitch . other_config:" + setting
	}
	err := s.Control(setUp)
	if err == nil {
		s.Process, err = n.Spawn("env", s.withPrivateDirs("ovs-vswitchd", "--disable-system", "--pidfile", "-vconsole:warn")...)
	}
	return s, err
}

// withPrivateDirs returns arguments for env that keep a command away from the machine's own Open vSwitch.
func (s *Switch) withPrivateDirs(command ...string) (args []string) {
	for _, name := range []string{"RUN", "LOG", "DB", "SYSCONF"} {
		args = append(args, "OVS_"+name+"DIR="+s.dir)
	}
	return append(args, command...)
}

// Tool runs one of Open vSwitch's programs against this switch.
func (s *Switch) Tool(command ...string) (string, error) {
	return s.node.Run("env", s.withPrivateDirs(command...)...)
}

// Control runs ovs-vsctl.
func (s *Switch) Control(line string) error {
	_, err := s.Tool(append([]string{"ovs-vsctl", "--timeout=60"}, strings.Fields(line)...)...)
	return err
}

// AddBridge makes an OpenFlow 1.3 switch whose ports are numbered from 1. An
// interface's name may be followed by settings such as type=afxdp.
func (s *Switch) AddBridge(name string, datapathID int, controller string, interfaces ...string) error {
	line := fmt.Sprintf("add-br %s -- set bridge %[1]s datapath_type=netdev protocols=OpenFlow13 fail_mode=secure "+
		"other-config:disable-in-band=true other-config:datapath-id=%016x", name, datapathID)
	for i, port := range interfaces {
		line += fmt.Sprintf(" -- add-port %s %s -- set interface %s ofport_request=%d", name, strings.Fields(port)[0], port, i+1)
	}
	if controller != "" {
		line += fmt.Sprintf(" -- --id=@c create controller target=%q max_backoff=1000 inactivity_probe=60000", controller)
		line += fmt.Sprintf(" -- set bridge %s controller=@c", name)
	}
	return s.Control(line)
}
