<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cr="urn:ietf:params:xml:ns:common-policy">
  <list-service uri="sip:rescue@poc.example">
    <display-name>Rescue</display-name>
    <list>
      <entry uri="sip:ann@poc.example"/>
      <entry uri="sip:bob@poc.example"/>
    </list>
    <invite-members>true</invite-members>
    <max-participant-count>12</max-participant-count>
    <cr:ruleset>
      <cr:rule id="members">
        <cr:conditions><is-list-member/></cr:conditions>
        <cr:actions>
          <join-handling>true</join-handling>
          <allow-anonymity>false</allow-anonymity>
        </cr:actions>
      </cr:rule>
      <cr:rule id="leader">
        <cr:conditions><cr:identity><cr:one id="sip:ann@poc.example"/></cr:identity></cr:conditions>
        <cr:actions><allow-initiate-conference>true</allow-initiate-conference></cr:actions>
      </cr:rule>
    </cr:ruleset>
  </list-service>
</group>
