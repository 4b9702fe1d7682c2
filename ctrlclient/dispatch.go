package ctrlclient

import (
	"errors"
	"time"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// receive handles one message. A refusal is answered; only a broken connection is an error.
func (c *conn) receive(frame []byte) error {
	h, m, err := of.Decode(frame)
	if err != nil {
		c.malformed.Add(1)
	} else {
		err = c.handle(h.XID, m)
	}
	if h.Type == of.TypeError { // two peers could answer each other's errors forever
		return nil
	}
	return c.refuse(h.XID, frame, err)
}

// refuse sends an error message if err is an *openflow.Error. It returns any other error.
func (c *conn) refuse(xid uint32, request []byte, err error) error {
	refusal, ok := errors.AsType[*of.Error](err)
	if !ok {
		return err
	}
	c.refused.Add(1)
	c.config.Log.Warn("refused an OpenFlow request", "peer", c.socket.RemoteAddr(), "reason", refusal.Reason)
	return c.reply(xid, refusal.Reply(request))
}

func (c *conn) handle(xid uint32, m of.Message) error {
	switch m := m.(type) {
	case *of.Hello, *of.EchoReply:
		return nil
	case *of.ErrorMessage:
		c.config.Log.Warn("an OpenFlow peer reports an error", "peer", c.socket.RemoteAddr(), "code", m.Code)
		c.completePathRequest(xid, m)
		return nil
	case of.MeshMessage:
		return c.handleMesh(xid, m)
	case *of.BarrierRequest:
		if err := c.awaitPaths(); err != nil {
			return err
		}
	case *of.EchoRequest:
		return c.reply(xid, &of.EchoReply{Data: m.Data})
	case *of.FlowMod, *of.GroupMod, *of.MeterMod, *of.PortMod, *of.TableMod:
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.pipeline.Crowded() {
			c.commit()
		}
		return c.modify(m)
	case *of.PacketOut:
		return c.packetOut(m)
	case *of.MultipartRequest:
		return c.handleMultipart(xid, m)
	case *of.BundleControl:
		return c.handleBundleControl(xid, m)
	case *of.BundleAdd:
		return c.addToBundle(xid, m)
	}
	var answer of.Message
	var err error
	c.lockAndCommit(func() { answer, err = c.answer(m) })
	if answer == nil {
		return err
	}
	return c.reply(xid, answer)
}

// checkWritable refuses a slave. It needs the lock.
func (c *conn) checkWritable() error {
	if c.role == of.RoleSlave {
		return of.Errorf(of.ErrIsSlave, "a slave may only read")
	}
	return nil
}

// modify changes the pipeline without committing. It needs the lock.
func (c *conn) modify(m of.Message) error {
	if err := c.checkWritable(); err != nil {
		return err
	}
	c.dirty = true
	switch m := m.(type) {
	case *of.FlowMod:
		if err := c.pipeline.FlowMod(m, c.owner, time.Now()); err != nil {
			return err
		}
		c.warnOfFloodingFlow(m)
		// The flow stays even if its buffer is unknown. Some controllers send 0 or 0xffff for no buffer.
		if m.Command < of.FlowDelete && m.BufferID != of.NoBuffer && m.BufferID != 0 && m.BufferID != 0xffff {
			return errNoBuffers(m.BufferID)
		}
	case *of.GroupMod:
		return c.pipeline.GroupMod(m, c.owner, time.Now())
	case *of.MeterMod:
		return c.pipeline.MeterMod(m, c.owner, time.Now())
	case *of.PortMod:
		c.portsDirty = true
		return c.pipeline.PortMod(m, c.owner)
	case *of.TableMod:
		const deprecatedBits = 3
		if m.TableID >= flowtable.NumTables && m.TableID != of.TableAll {
			return of.Errorf(of.ErrTableModTable, "no table %d", m.TableID)
		}
		if m.Config&^deprecatedBits != 0 {
			return of.Errorf(of.ErrTableModConfig, "unknown table configuration %#x", m.Config)
		}
	}
	return nil
}

// answer returns the reply, if any, to a request that needs only the lock. All earlier changes are live.
func (c *conn) answer(m of.Message) (of.Message, error) {
	switch m := m.(type) {
	case *of.BarrierRequest:
		return &of.BarrierReply{}, nil
	case *of.FeaturesRequest:
		return &of.FeaturesReply{
			DatapathID: c.config.DatapathID, Tables: flowtable.NumTables,
			Capabilities: of.CapFlowStats | of.CapTableStats | of.CapPortStats | of.CapGroupStats,
		}, nil
	case *of.GetConfigRequest:
		return &of.GetConfigReply{SwitchConfig: c.settings}, nil
	case *of.SetConfig:
		if m.Flags != 0 {
			return nil, of.Errorf(of.ErrConfigFlags, "fragments can only be handled normally, not by flags %#x", m.Flags)
		}
		c.settings = m.SwitchConfig
		return nil, nil
	case *of.GetAsyncRequest:
		return &of.GetAsyncReply{AsyncConfig: c.async}, nil
	case *of.SetAsync:
		c.async = m.AsyncConfig
		return nil, nil
	case *of.RoleRequest:
		return c.claimRole(m.RoleClaim)
	case *of.QueueConfigRequest:
		if !c.hasPort(m.Port) {
			return nil, of.Errorf(of.ErrQueuePort, "no port %d", m.Port)
		}
		return &of.QueueConfigReply{Port: m.Port}, nil
	case *of.Experimenter:
		return nil, errExperimenter(m.Experimenter)
	}
	return nil, of.Errorf(of.ErrBadType, "a switch does not take %T", m)
}

func errExperimenter(id uint32) error {
	return of.Errorf(of.ErrBadExperimenter, "this message of vendor %#x is not supported", id)
}

func (s *Switch) hasPort(number uint32) bool {
	_, ok := s.pipeline.Port(number)
	return ok || number == of.PortAny
}

// claimRole follows section 6.3.5 of the specification.
func (c *conn) claimRole(claim of.RoleClaim) (of.Message, error) {
	switch claim.Role {
	case of.RoleNoChange:
	case of.RoleEqual:
		c.role = claim.Role
	case of.RoleMaster, of.RoleSlave:
		if c.hasGeneration && int64(claim.GenerationID-c.generation) < 0 {
			return nil, of.Errorf(of.ErrRoleStale, "generation %d is older than %d", claim.GenerationID, c.generation)
		}
		c.generation, c.hasGeneration = claim.GenerationID, true
		for _, other := range c.conns {
			if claim.Role == of.RoleMaster && other.role == of.RoleMaster {
				other.role = of.RoleSlave
			}
		}
		c.role = claim.Role
	default:
		return nil, of.Errorf(of.ErrRoleUnknown, "unknown role %d", claim.Role)
	}
	c.reconcileRoles()
	reply := &of.RoleReply{RoleClaim: of.RoleClaim{Role: c.role, GenerationID: c.generation}}
	if !c.hasGeneration {
		reply.GenerationID = ^uint64(0)
	}
	return reply, nil
}
