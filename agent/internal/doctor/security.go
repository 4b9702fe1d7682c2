package doctor

import (
	"fmt"
	"slices"
	"strings"
)

// checkAuthentication does not report a stranger that is shut out, unless the router has no neighbour. That is what keys are for.
func (e *examination) checkAuthentication() {
	for _, a := range e.Status.Authentication {
		switch {
		case a.Mode == "sign" && len(a.Unproven) > 0:
			e.report("mesh-key", fmt.Sprintf("On %s, these neighbours do not sign with a key of this router: %v.", a.Interface, a.Unproven),
				"Give them the key before you set mesh-auth to require.")
		case a.Mode == "sign":
			e.report("mesh-key", fmt.Sprintf("On %s, packets are signed, but anyone's are accepted.", a.Interface),
				"Once all routers sign, set mesh-auth to require.")
		case a.Proven == 0 && a.LastFailed.IsValid():
			e.report("mesh-key", fmt.Sprintf("On %s, %v is heard, but does not sign with a key of this router.", a.Interface, a.LastFailed),
				"Compare KEYS in `meshflow status` on both. A router that has missed a change of the key needs the new one.")
		}
	}
	for _, name := range e.Routing.Interfaces.Mesh {
		if e.Config.Auth.IsLeftOpen(name) {
			e.report("mesh-key", fmt.Sprintf("No mesh key applies to %s, so anyone there can announce routes.", name),
				fmt.Sprintf("Check the interfaces that mesh-key names. If it is meant, set mesh-auth to %s=off.", name))
		}
	}
	for _, c := range e.Status.OpenFlow.Controllers {
		if strings.Contains(c.LastError, "tls: bad certificate") {
			e.report("certificate", fmt.Sprintf("The controller %s refuses this router's certificate.", c.Target),
				"It may be revoked: see the controller's log. Make a new one under another name.")
		}
	}
}

func (e *examination) checkPolicy() {
	for _, own := range e.Withheld {
		e.report("policy", fmt.Sprintf("The router does not announce %s, because %s.", own.Announced, own.Reason),
			"Remove it from announce, or change the policy at the controller.")
	}
	for _, main := range e.Routing.MainAddresses {
		if e.Status.Policy != nil && slices.Contains(e.Status.Policy.Failing, main) {
			e.report("policy", fmt.Sprintf("The mesh avoids the gateway %v, because its neighbours' pings through it get no answer.", main),
				"Check the uplink, and that the firewall and NAT pass packets from the neighbours' main addresses.")
		}
	}
}
