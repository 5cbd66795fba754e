<?xml version="1.0" encoding="UTF-8"?>
<!-- [service] sets up a pre-established session, and leaves it standing. -->
<scenario name="pre-established">
  <send retrans="500">
    <![CDATA[
      INVITE sip:conference@poc.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:[service]@poc.example>;tag=[pid]-[call_number]
      To: <sip:conference@poc.example>
      CSeq: 1 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.poc.talkburst
      Accept-Contact: *;+g.poc.talkburst;require;explicit
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
      m=application [floor_port] udp TBCP
      a=fmtp:TBCP queuing=1;tb_priority=1
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true" rtd="true"/>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      Call-ID: [call_id]
      From: <sip:[service]@poc.example>;tag=[pid]-[call_number]
      To: <sip:conference@poc.example>[peer_tag_param]
      CSeq: 1 ACK
      [routes]
      Content-Length: 0
    ]]>
  </send>
</scenario>
